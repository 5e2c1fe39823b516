"""One state's vectors, which hold only the amplitudes that its symmetry allows.

A vector lists its classes in turn, and each class its patches. The CAS is kept whole. Without
symmetry, this is the order of the `Layout`.
"""

from collections.abc import Callable, Iterator
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import CAS, ExcitationClass, Group
from pyscf_rsbw.qspace.basis.layout import Layout
from pyscf_rsbw.qspace.basis.pairs import Pairs, SomePairs
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.product.axes import Joint
from pyscf_rsbw.qspace.product.labelling import Labels
from pyscf_rsbw.support.linalg import Array, ranges, slices

PIECE = 100_000
"""So many amplitudes stay in the cache between the steps of packing them."""


class Patch(NamedTuple):
    """The amplitudes [row, holes, particles] of a group in which all three have one label."""

    group: Group  # its rows are counted among those of the class with that label
    label: int  # of the rows
    hole_label: int
    channels: list[tuple[Span, slice]]  # with their rows in the patch
    source: int  # the number of the class's group that it is cut from


class Tiling:
    """For a state with the label `irrep`."""

    def __init__(self, layout: Layout, labels: Labels, irrep: int) -> None:
        self.layout, self.labels, self.irrep = layout, labels, irrep
        self._some, self.unpacked = cache(self._some_pairs), cache(self._unpacked)
        self.patches = {member: list(self._patches(member)) for member in layout.classes}
        sizes = (sum(prod(p.group.shape) for p in patches) for patches in self.patches.values())
        self.parts = dict(zip(layout.classes, ranges(sizes), strict=True))
        self.size = self.parts[layout.classes[-1]].stop

    @property
    def classes(self) -> dict[str, slice]:
        """`parts`, by the label of each class."""
        return {member.kind.label: part for member, part in self.parts.items()}

    def linked(self, member: ExcitationClass) -> ExcitationClass:
        """The class as H's links see it."""
        return self.labels.in_csfs(member) if member.kind is CAS else member

    def _unpacked(self, member: ExcitationClass) -> Joint:
        """The axis of a linked class's amplitudes c[m, holes.., particles..]."""
        holes, particles = "c" * member.kind.holes, "v" * member.kind.particles
        outer = Joint(self.labels.axis(holes), self.labels.axis(particles))
        return Joint(self.labels.rows(member), outer)

    def _some_pairs(self, pairs: Pairs, space: str, label: int) -> SomePairs:
        places = self.labels.axis(space * pairs.count).positions(label)
        return SomePairs(pairs.norb, pairs.count, pairs.spin, places)

    def _patches(self, member: ExcitationClass) -> Iterator[Patch]:
        if member.kind is CAS:
            yield Patch(member.groups[0], 0, 0, [(member.spans[0], slice(None))], 0)
            return
        places, axis = self.labels.channels(member), self.unpacked(member)
        assert isinstance(axis.second, Joint)
        for number, group in enumerate(member.groups):
            for label in axis.parts.get(self.irrep, {}):
                found = [
                    (c.span, places[c][label]) for c, _ in member.rows(group) if label in places[c]
                ]
                if not found:
                    continue
                rows = slice(found[0][1].start, found[-1][1].stop)
                channels = [(s, slice(r.start - rows.start, r.stop - rows.start)) for s, r in found]
                for hole_label in axis.second.parts[label ^ self.irrep]:
                    holes = self._some(group.holes, "c", hole_label)
                    particles = self._some(group.particles, "v", hole_label ^ label ^ self.irrep)
                    if holes.size * particles.size:
                        yield Patch(
                            Group(holes, particles, rows), label, hole_label, channels, number
                        )

    def views(self, member: ExcitationClass, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        """Each patch of a class, with its part of each vector."""
        start = self.parts[member].start
        for patch in self.patches[member]:
            part = slice(start, start := start + prod(patch.group.shape))
            yield patch, *(vector[part].reshape(patch.group.shape) for vector in vectors)

    def functions(self, span: Span, label: int) -> Array:
        """Those of a span that are the rows of its patches with that label."""
        if span is self.layout.classes[0].spans[0]:
            return np.arange(span.size)
        return self.labels.functions(span).positions(label)

    def diagonal(self, active: Callable[[Span], Array], dtype: DTypeLike = float) -> Array:
        """The orbital energies, plus an `active` energy for each function of a span."""
        total = np.empty(self.size, dtype)
        for member in self.parts:
            for patch, view in self.views(member, total):
                rows = [
                    active(span)[self.functions(span, patch.label)] for span, _ in patch.channels
                ]
                outer = member.orbital_energies(patch.group)
                np.add(np.concatenate(rows)[:, None, None], outer, out=view)
        return total

    # To and from the order of the layout

    def short(self, whole: Array) -> Array:
        short = np.empty(self.size, whole.dtype)
        for patch, group, index in self._matched(short, whole):
            patch[:] = group[index]
        return short

    def whole(self, short: Array) -> Array:
        whole = np.zeros(self.layout.parts[-1].stop)
        for patch, group, index in self._matched(short, whole):
            group[index] = patch
        return whole

    def _matched(self, short: Array, whole: Array) -> Iterator[tuple[Array, Array, Any]]:
        """Each patch, the group that it is cut from, and its index in that."""
        for member, part in zip(self.layout.classes, self.layout.parts, strict=True):
            groups = list(member.views(whole[part]))
            for patch, view in self.views(member, short):
                (group, values), cut = groups[patch.source], patch.group
                if values.shape == view.shape:
                    yield view, values, ...
                    continue
                rows = self.labels.rows(member).positions(patch.label)[cut.rows] - group.rows.start
                yield view, values, np.ix_(rows, cut.holes.numbers, cut.particles.numbers)

    # To and from the amplitudes that the links take

    def unpacked_size(self, member: ExcitationClass) -> int:
        return self.unpacked(self.linked(member)).sizes.get(self.irrep, 0)

    def zeros(self, member: ExcitationClass, dtype: DTypeLike) -> Array:
        """For a class's unpacked amplitudes."""
        return np.zeros(self.unpacked_size(member), dtype)

    def unpack(self, member: ExcitationClass, vector: Array, dtype: DTypeLike) -> Array:
        full = self.zeros(member, dtype)
        if member.kind is CAS:
            span = member.spans[0]
            ci = span.vectors @ vector[self.parts[member], None].astype(float)
            csfs = self.labels.csfs(span.sector).positions(self.irrep)
            full[:] = self.labels.basis(span.sector).project(ci)[csfs, 0]
            return full
        for group, packed, target in self._pieces(member, vector, full):
            values = group.particles.unpack(packed.astype(dtype, copy=False), 2)
            target[:] = group.holes.unpack(values, 1)
        return full

    def add_packed(self, member: ExcitationClass, full: Array, vector: Array) -> None:
        """Add the part of `full` that obeys the Pauli principle to `vector`."""
        if member.kind is CAS:
            span = member.spans[0]
            basis = self.labels.basis(span.sector)
            csfs = np.zeros((basis.size, 1))
            csfs[self.labels.csfs(span.sector).positions(self.irrep), 0] = full
            vector[self.parts[member]] += (span.vectors.T @ basis.expand(csfs))[:, 0]
            return
        for group, packed, source in self._pieces(member, vector, full):
            packed += group.particles.pack(group.holes.pack(source, 1), 2)

    def _pieces(
        self, member: ExcitationClass, vector: Array, full: Array
    ) -> Iterator[tuple[Group, Array, Array]]:
        """A few rows of a patch at a time, packed and unpacked."""
        axis = self.unpacked(member)
        assert isinstance(axis.second, Joint)
        matrices = axis.views(full, self.irrep)
        for patch, packed in self.views(member, vector):
            group, columns = patch.group, axis.second.parts[patch.label ^ self.irrep]
            values = matrices[patch.label][group.rows, columns[patch.hole_label]]
            values = values.reshape(len(packed), len(group.holes.places), -1)
            for rows in slices(len(packed), PIECE / values[0].size):
                yield group, packed[rows], values[rows]

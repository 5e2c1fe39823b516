"""Arrange a class's amplitudes as its links take them: a matrix [(row, own orbitals), spectators].

The links never mix the columns, so those go a batch at a time. A batch has spectators of one label,
which fixes the label of its rows too. The states of one spin have the same links, so their columns
with one label of the rows stand side by side, and a link is applied to all of them at once.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import ExcitationClass
from pyscf_rsbw.qspace.product.axes import Tile
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.support.linalg import Array, ranges, slices

STRIP = 24
"""The lower triangle of a pair is covered with strips of this height."""
WIDE_ENOUGH = 256
"""More columns would not make a product quicker, and would leave the cores fewer tasks."""
SPACE_OF = str.maketrans("ijab", "ccvv")


class Box(NamedTuple):
    """Some spectators of one tile. A `weight` of 2 stands for those with a pair exchanged too."""

    labels: tuple[int, ...]
    ranges: tuple[range, ...]
    weight: int


class _Strided(NamedTuple):
    """A view of a flat array, in bytes."""

    offset: int
    strides: tuple[int, ...]


class _Move(NamedTuple):
    shape: tuple[int, ...]
    stored: _Strided
    arranged: _Strided
    weight: int


@dataclass(frozen=True, eq=False)
class Columns:
    """Some of one state. `label` is that of their rows."""

    tiling: Tiling
    spectators: str
    label: int
    boxes: list[Box]
    _moves: dict[object, list[_Move]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return sum(prod(map(len, box.ranges)) for box in self.boxes)

    def views(
        self, member: ExcitationClass, amplitudes: Array, matrix: Array, start: int
    ) -> Iterator[tuple[Array, Array, int]]:
        """Of the amplitudes and of the matrix from the column `start` on, with their weight."""
        dtype, offset = matrix.dtype, start * matrix.strides[1] // matrix.itemsize
        flat = matrix.ravel("K")[offset:]
        if (key := (member, dtype, matrix.strides)) not in self._moves:
            self._moves[key] = list(self._all_moves(self.tiling.linked(member), matrix))
        for shape, stored, arranged, weight in self._moves[key]:
            yield (
                np.ndarray(shape, dtype, amplitudes, *stored),
                np.ndarray(shape, dtype, flat, *arranged),
                weight,
            )

    def _all_moves(self, member: ExcitationClass, matrix: Array) -> Iterator[_Move]:
        tiling, own, size = self.tiling, own_spaces(member, self.spectators), matrix.itemsize
        stored = {tile.labels: tile for tile in tiling.unpacked(member).tiles(tiling.irrep)}
        axes, (down, across), column = _axes(member, self.spectators), matrix.strides, 0
        natural = np.argsort(axes).tolist()
        for box in self.boxes:
            lengths = tuple(map(len, box.ranges))
            steps = tuple(across * prod(lengths[k + 1 :]) for k in range(len(lengths)))
            for rows in tiling.labels.stack(member, own).tiles(self.label):
                labels = rows.labels + box.labels
                tile = stored[tuple(labels[k] for k in natural)]
                strides = tuple(size * tile.strides[axis] for axis in axes)
                corner = zip(box.ranges, strides[len(rows.shape) :], strict=True)
                yield _Move(
                    rows.shape + lengths,
                    _Strided(size * tile.offset + sum(r.start * s for r, s in corner), strides),
                    _Strided(
                        down * rows.offset + across * column,
                        (*(down * stride for stride in rows.strides), *steps),
                    ),
                    box.weight,
                )
            column += prod(lengths)


Amplitudes = Mapping[tuple[Tiling, ExcitationClass], Array]
"""Unpacked, by state and class. Those that are absent are zero."""


class Batch:
    """Columns side by side. A class's matrix has those of the states that have the class."""

    def __init__(self, parts: list[Columns]) -> None:
        self.spectators, self.label, self._first = parts[0].spectators, parts[0].label, parts[0]
        self._places = dict(zip(parts, ranges(part.width for part in parts), strict=True))
        self.width = self._places[parts[-1]].stop
        self._extents: dict[ExcitationClass, range] = {}
        for part, place in self._places.items():
            for member in part.tiling.parts:
                self._extents[member] = range(self._extents.get(member, place).start, place.stop)

    def __contains__(self, member: ExcitationClass) -> bool:
        return member in self._extents

    def shared(self, member: ExcitationClass, other: ExcitationClass) -> slice:
        """The columns of the first class's matrix that the other has too."""
        own, others = self._extents[member], self._extents[other]
        return slice(max(others.start - own.start, 0), others.stop - own.start)

    def zeros(self, member: ExcitationClass, dtype: DTypeLike) -> Array:
        """In memory, the holes go before the particles if they can, as they do in the source."""
        tiling = self._first.tiling
        rows = tiling.labels.stack(tiling.linked(member), own_spaces(member, self.spectators))
        shape = rows.sizes.get(self.label, 0), len(self._extents[member])
        return np.zeros(shape, dtype, "C" if "a" in self.spectators else "F")

    def gather(self, member: ExcitationClass, amplitudes: Amplitudes, dtype: DTypeLike) -> Array:
        matrix = self.zeros(member, dtype)
        for stored, arranged, weight in self._views(member, amplitudes, matrix):
            if weight == 1:
                arranged[...] = stored
            else:
                np.multiply(stored, weight, out=arranged)
        return matrix

    def scatter(self, member: ExcitationClass, matrix: Array, amplitudes: Amplitudes) -> None:
        """Add to the amplitudes. Packing them shares out what a pair has in one of its orders."""
        for stored, arranged, _ in self._views(member, amplitudes, matrix):
            stored += arranged

    def _views(
        self, member: ExcitationClass, amplitudes: Amplitudes, matrix: Array
    ) -> Iterator[tuple[Array, Array, int]]:
        for part, place in self._places.items():
            if (values := amplitudes.get((part.tiling, member))) is not None:
                start = place.start - self._extents[member].start
                yield from part.views(member, values, matrix, start)


def batches(columns: Iterable[Columns], widest: float) -> Iterator[Batch]:
    """Those with one label are joined, up to that width."""
    begun: dict[int, list[Columns]] = {}
    for part in columns:
        parts = begun.setdefault(part.label, [])
        if parts and sum(other.width for other in (*parts, part)) > min(widest, WIDE_ENOUGH):
            yield Batch(parts)
            parts.clear()
        parts.append(part)
    yield from map(Batch, begun.values())


def columns_of(tiling: Tiling, spectators: str, widest: float) -> Iterator[Columns]:
    """All of one state, about `widest` at a time."""
    axis = tiling.labels.axis(spectators.translate(SPACE_OF))
    for label in axis.sizes:
        columns = Columns(tiling, spectators, label ^ tiling.irrep, [])
        for box in (box for tile in axis.tiles(label) for box in _triangle(tile, spectators)):
            for piece in _cut(box, widest):
                if columns.boxes and columns.width + prod(map(len, piece.ranges)) > widest:
                    yield columns
                    columns = Columns(tiling, spectators, columns.label, [])
                columns.boxes.append(piece)
        yield columns


def _triangle(tile: Tile, spectators: str) -> Iterator[Box]:
    """A pair of spectators keeps its spin, so one of its two orders will do."""
    ranges = list(map(range, tile.shape))
    if (k := max(spectators.find("ab"), spectators.find("ij"))) < 0:
        yield Box(tile.labels, tuple(ranges), 1)
    elif tile.labels[k] > tile.labels[k + 1]:
        yield Box(tile.labels, tuple(ranges), 2)
    elif tile.labels[k] == tile.labels[k + 1]:
        for strip in (range(part.start, part.stop) for part in slices(tile.shape[k], STRIP)):
            for second, weight in ((range(strip.start), 2), (strip, 1)):
                if second:
                    yield Box(tile.labels, (*ranges[:k], strip, second, *ranges[k + 2 :]), weight)


def _cut(box: Box, widest: float) -> Iterator[Box]:
    """Into equal parts along the first spectator."""
    if not box.ranges:
        yield box
        return
    first, *rest = box.ranges
    count = np.ceil(prod(map(len, box.ranges)) / widest)
    for part in slices(len(first), np.ceil(len(first) / count)):
        yield box._replace(ranges=(first[part], *rest))


def own_spaces(member: ExcitationClass, spectators: str) -> str:
    """Of the holes and particles that are no spectators."""
    spaces = spectators.translate(SPACE_OF)
    holes, particles = (spaces.count(space) for space in "cv")
    return "c" * (member.kind.holes - holes) + "v" * (member.kind.particles - particles)


def _axes(member: ExcitationClass, spectators: str) -> list[int]:
    """The order that moves the spectators, which are the last holes and particles, to the end."""
    own, kind = own_spaces(member, spectators), member.kind
    last = [False] + [k >= own.count("c") for k in range(kind.holes)]
    last += [k >= own.count("v") for k in range(kind.particles)]
    return sorted(range(len(last)), key=last.__getitem__)

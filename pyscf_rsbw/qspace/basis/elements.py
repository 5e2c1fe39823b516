"""Matrix elements of active strings between spans."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.active.csf_operators import CSFOperators, Factor
from pyscf_rsbw.active.determinants import Sector, step
from pyscf_rsbw.active.labels import determinant_labels, groups, product_labels, ranks
from pyscf_rsbw.active.spin import step_tensor
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.threads import slow_property

LONG_PRODUCT, PIECE = 2e8, 1_000_000
Elements = list[tuple[Array, Array]]
"""<mu S' M'| string |nu S M> as a sum of W[M', spins.., M] * R[mu, orbitals.., nu]."""


class Block(NamedTuple):
    """R[rows, orbitals, columns], with the orbitals of all operators as one index."""

    rows: Array
    orbitals: Array
    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Path:
    """A string applied with a definite spin after each operator."""

    sector: Sector  # where it ends
    tensor: Array  # W[M', spins.., M]
    before: "Path | None" = None  # without the last operator to act, which is `op`
    op: str = ""

    @slow_property
    def steps(self) -> tuple[Any, ...]:
        """One sparse matrix for each operator. They are costly, and many paths go unused."""
        if self.before is None:
            return ()
        return *self.before.steps, step(self.before.sector, self.op, self.sector)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The same steps, for CSFs."""
        if self.before is None:
            return ()
        return *self.before.factors, Factor(self.before.sector, self.op, self.sector)

    def apply(self, vectors: Array) -> Array:
        """[determinant, ..] to [determinant, orbitals.., ..]."""
        shape = (self.sector.size, *[self.sector.norb] * len(self.steps), *vectors.shape[1:])
        for matrix in self.steps:
            vectors = matrix @ vectors.reshape(matrix.shape[1], -1)
        return vectors.reshape(shape)

    def apply_adjoint(self, images: Array) -> Array:
        """[determinant, orbitals.., ..] to [determinant, ..]."""
        shape = images.shape[1 + len(self.steps) :]
        for matrix in reversed(self.steps):
            images = matrix.T @ images.reshape(matrix.shape[0], -1)
        return images.reshape(-1, *shape)


def paths(sector: Sector, string: str) -> list[Path]:
    """Those from a small sector are remembered."""
    return list(_cached_paths(sector, string)) if sector.size < 500 else _paths(sector, string)


def _paths(sector: Sector, string: str) -> list[Path]:
    found = [Path(sector, np.eye(sector.spin + 1))]
    for op in reversed(string):
        found = [
            Path(
                new,
                np.tensordot(step_tensor(op, path.sector.spin, new.spin), path.tensor, 1),
                path,
                op,
            )
            for path in found
            for new in path.sector.neighbours(op)
        ]
    return found


_cached_paths = lru_cache(maxsize=512)(_paths)


def explicit_elements(
    bra: Span, string: str, ket: Span, dtype: DTypeLike = float, active: CSFOperators | None = None
) -> Elements:
    """Between any two spans."""
    if not _is_long(bra, string, ket):
        return [
            (_tensor(left, right), values)
            for lefts, rights in _meetings(bra, string, ket)
            for left in lefts
            for right, values in zip(rights, _whole(bra, left, rights, ket), strict=True)
        ]
    norb, elements, active = bra.sector.norb, [], active or CSFOperators()
    for tensor, blocks in element_blocks(bra, string, ket, dtype, lambda tensor: tensor, active):
        whole = np.zeros((bra.size, norb ** len(string), ket.size), dtype)
        for block in blocks:
            if block.values.shape == whole.shape:
                whole = block.values
            else:
                whole[np.ix_(block.rows, block.orbitals, block.columns)] = block.values
        elements.append((tensor, whole.reshape(bra.size, *[norb] * len(string), ket.size)))
    return elements


def element_blocks(
    bra: Span,
    string: str,
    ket: Span,
    dtype: DTypeLike,
    weigh: Callable[[Array], Array],
    active: CSFOperators,
) -> Iterator[tuple[Array, Iterator[Block]]]:
    """The same for spans with labels: each `weigh`(W), and the blocks of R that symmetry allows.

    `weigh` is linear, so terms are summed beforehand where that leaves fewer. The images of the
    two sides meet in CSFs, and only those of one label.
    """
    for lefts, rights in _meetings(bra, string, ket):
        width = bra.sector.norb ** len(rights[0].factors)
        for right in rights:
            weights = np.array([weigh(_tensor(left, right)) for left in lefts])
            if not weights.any():
                continue
            kets = _images(ket, [right], active, dtype, False, np.ones(1))
            flat = weights.reshape(len(lefts), -1)
            sums, values, _ = np.linalg.svd(flat, full_matrices=False)
            for factors in sums.T[values > 1e-12 * values[0]]:
                combined = np.tensordot(factors, weights, 1)
                yield (
                    combined,
                    _overlaps(_images(bra, lefts, active, dtype, True, factors), kets, width),
                )


def split_at(bra: Span, string: str, ket: Span) -> int:
    """So many operators act on the bra, which keeps the images of both sides small."""
    norb = bra.sector.norb
    return min(
        range(len(string) + 1),
        key=lambda k: bra.size * norb**k + ket.size * norb ** (len(string) - k),
    )


def _meetings(bra: Span, string: str, ket: Span) -> Iterator[tuple[list[Path], list[Path]]]:
    """For each sector in which the two sides can meet, their paths to it."""
    split = split_at(bra, string, ket)
    adjoint = string[:split][::-1].translate(str.maketrans("+-", "-+"))
    lefts, rights = paths(bra.sector, adjoint), paths(ket.sector, string[split:])
    for sector in dict.fromkeys(path.sector for path in lefts):
        if meeting := [path for path in rights if path.sector == sector]:
            yield [path for path in lefts if path.sector == sector], meeting


def _tensor(left: Path, right: Path) -> Array:
    return np.tensordot(left.tensor.T, right.tensor, 1)


def route_count(bra: Span, string: str, ket: Span) -> int:
    """The ways in which the string can lead from the ket's spin to the bra's."""
    found = [ket.sector]
    for op in reversed(string):
        found = [new for old in found for new in old.neighbours(op)]
    return found.count(bra.sector)


def _is_long(bra: Span, string: str, ket: Span) -> bool:
    size = bra.size * ket.size * bra.sector.norb ** len(string) * bra.sector.size
    return size > LONG_PRODUCT and bra.labels is not None and ket.labels is not None


def _whole(bra: Span, left: Path, rights: list[Path], ket: Span) -> Iterator[Array]:
    images, split = left.apply(bra.vectors.whole()), len(left.steps)
    kets = ket.vectors.whole()
    for right in rights:
        r = np.tensordot(images, right.apply(kets), (0, 0))
        yield r.transpose(*range(split, -1, -1), *range(split + 1, r.ndim))


class _ImageBlock(NamedTuple):
    """Of the functions with one label, under the operators' orbitals with one label."""

    functions: Array
    orbitals: Array
    values: Array  # [CSF, (function, orbitals)] for the bra, and the other way for the ket


def _images(
    span: Span,
    routes: list[Path],
    active: CSFOperators,
    dtype: DTypeLike,
    of_bra: bool,
    factors: Array,
) -> dict[int, list[_ImageBlock]]:
    """Under a sum of paths to one sector, by the label of their CSFs."""
    assert span.labels is not None
    path, start = routes[0], active.basis(span.sector)
    csfs = active.basis(path.sector)
    orbitals, labels = span.labels
    values, columns = span.vectors.folded(labels), ranks(labels)
    by_orbitals = product_labels([orbitals] * len(path.factors))
    # The bra's operators act in the order of the string, so their axes come out reversed.
    places = np.arange(len(by_orbitals)).reshape([len(orbitals)] * len(path.factors))
    places = (places.T if of_bra else places).ravel()
    images = np.empty((csfs.size, len(places), values.shape[1]), dtype)
    for part in slices(values.shape[1], max(PIECE / csfs.size / len(places), 16)):
        vectors = start.project(values[:, part]).astype(dtype)
        terms = (
            active.apply(route.factors, factor * vectors)
            for route, factor in zip(routes, factors.tolist(), strict=True)
        )
        images[..., part] = reduce(operator.iadd, terms).reshape(csfs.size, len(places), -1)
    found: dict[int, list[_ImageBlock]] = {}
    for label, rows in groups(csfs.shared(determinant_labels(path.sector, orbitals))):
        of_label = images[rows].reshape(len(rows), -1)
        for other, functions in groups(labels):
            if (chosen := np.flatnonzero(by_orbitals == label ^ other)).size:
                flat = places[chosen, None] * values.shape[1] + columns[functions]
                taken = of_label.take((flat.T if of_bra else flat).ravel(), axis=1)
                found.setdefault(label, []).append(_ImageBlock(functions, chosen, taken))
    return found


def _overlaps(
    bras: dict[int, list[_ImageBlock]], kets: dict[int, list[_ImageBlock]], width: int
) -> Iterator[Block]:
    for label in bras.keys() & kets.keys():
        for bra, ket in product(bras[label], kets[label]):
            orbitals = (bra.orbitals[:, None] * width + ket.orbitals).ravel()
            values = (bra.values.T @ ket.values).reshape(len(bra.functions), len(orbitals), -1)
            yield Block(bra.functions, orbitals, ket.functions, values)

"""The generators of one spin as CI vectors, a few determinants at a time.

Vectors of different labels share no determinant, so they are folded into one column: the label of
a row says which vector its entry belongs to. Every step then handles all labels at once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import step
from pyscf_rsbw.active.labels import determinant_labels, fold, groups, product_labels, ranks
from pyscf_rsbw.qspace.basis.elements import paths
from pyscf_rsbw.qspace.basis.families import Family
from pyscf_rsbw.support.linalg import Array, ranges, slices
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.threads import each, slow_property

CACHE = 400_000
"""Elements of the images that are made at a time."""
ELEMENT_COST, MOST_PIECES = 300, 8
"""What one of them costs in multiplications, and how many pieces fit in the working memory."""
T = TypeVar("T")


@dataclass(frozen=True)
class Folded:
    """The vectors [determinant, column] of a family, and the column of each generator."""

    vectors: Array
    columns: Array


def folded(family: Family, labels: Array) -> Folded:
    """A family with no operators, with one, or with a pair."""
    root, norb, pair = family.root, family.sector.norb, family.pair
    reaching = [p for p in paths(root.sector, family.string) if p.sector == family.sector]
    scaled = [root.vectors * np.vdot(path.tensor[0], family.tensor[0]) for path in reaching]
    of_generators, count = family.labels(labels), len(root.labels)
    if pair is None:
        images = sum(path.apply(start) for path, start in zip(reaching, scaled, strict=True))
        return Folded(*fold(np.reshape(images, (family.sector.size, -1)), of_generators))
    columns, determinants = ranks(of_generators), determinant_labels(family.sector, labels)
    vectors = np.zeros((family.sector.size, columns.max() + 1))
    # The paths add up to a vector that is even or odd in the pair, so u <= t is enough.
    (t, u), state = pair.orbitals.repeat(count, axis=1), np.arange(family.size) % count
    weights = np.sqrt(2.0 - (t == u))
    tasks = [
        (members, reached[cut])
        for label, members in groups(of_generators)
        for reached in [np.flatnonzero(determinants == label)]
        for cut in slices(len(reached), CACHE / norb / vectors.shape[1] * (norb + 1) / 2)
    ]

    def add(matrix: Any, first: Array, places: Array, task: tuple[Array, Array]) -> None:
        members, rows = task
        images = (_on_rows(matrix, rows, norb) @ first).reshape(len(rows), -1)
        vectors[rows, : len(members)] += images.take(places[members], axis=1) * weights[members]

    for path, start in zip(reaching, scaled, strict=True):
        first = (path.steps[0] @ start).reshape(-1, norb * count)  # [determinant, (u, state)]
        first, places = fold(first, product_labels([labels, root.labels]))
        places = t * first.shape[1] + places[u * count + state]
        each(partial(add, path.steps[1], first, places), tasks, ELEMENT_COST * vectors.size)
    return Folded(vectors, columns)


def _on_rows(matrix: Any, determinants: Array, norb: int) -> Any:
    """The part of a step [(determinant, t), determinant] that ends on some determinants."""
    return matrix[(determinants[:, None] * norb + np.arange(norb)).ravel()]


class SpanGenerators:
    """The families that reach one sector. `blocks` has the generators of each label."""

    def __init__(
        self,
        families: Sequence[Family],
        labels: Array,
        vectors_of: Callable[[Family], Folded],
        buffer: int,
    ) -> None:
        self.families, self.sector = families, families[0].sector
        self._labels, self._vectors_of, self._buffer = labels, vectors_of, buffer
        self.size = sum(family.size for family in families)
        # For each generator: its family, its function within that, and its state.
        indices = [np.indices((f.functions, len(f.root.labels))).reshape(2, -1) for f in families]
        self.family = np.repeat(np.arange(len(families)), [family.size for family in families])
        self.function, self.state = np.hstack(indices)
        starts = np.cumsum([0] + [family.functions for family in families])
        self.numbered = starts[self.family] + self.function  # the function, through all families
        self.blocks = dict(groups(np.concatenate([f.labels(labels) for f in families])))

    @property
    def redundant(self) -> bool:
        return self.size > 1.2 * self.sector.multiplets

    @cached_property
    def determinants(self) -> Array:
        """The label of each."""
        return determinant_labels(self.sector, self._labels)

    @slow_property
    def _sources(self) -> list[tuple[Any, Folded]]:
        """For each family, its last step, if it has one, and what that acts on."""
        parents = {f.parent.sector: f.string[0] for f in self.families if f.parent}
        steps = {sector: step(sector, op, self.sector) for sector, op in parents.items()}
        return [
            (steps[f.parent.sector] if f.parent else None, self._vectors_of(f.parent or f))
            for f in self.families
        ]

    @slow_property
    def _layout(self) -> tuple[list[slice], Array]:
        """The folded columns of each family, and the column of each generator."""
        repeats = [self.sector.norb if family.parent else 1 for family in self.families]
        sources = [source for _, source in self._sources]
        parts = ranges(n * f.vectors.shape[1] for n, f in zip(repeats, sources, strict=True))
        columns = [
            (np.arange(part.start, part.stop, f.vectors.shape[1])[:, None] + f.columns).ravel()
            for part, f in zip(parts, sources, strict=True)
        ]
        return parts, np.concatenate(columns)

    def each_piece(
        self, task: Callable[[int, Array, Array], T], wanted: Array | bool = True
    ) -> list[T]:
        """`task` of a label, some of its `wanted` determinants, and its generators on those.

        Several may run at once.
        """
        (parts, columns), norb = self._layout, self.sector.norb

        def of_piece(piece: tuple[int, Array]) -> T:
            label, rows = piece
            values, matrices = np.empty((len(rows), parts[-1].stop)), {}
            for part, (matrix, source) in zip(parts, self._sources, strict=True):
                if matrix is None:
                    values[:, part] = source.vectors[rows]
                    continue
                if id(matrix) not in matrices:
                    matrices[id(matrix)] = _on_rows(matrix, rows, norb)
                values[:, part] = (matrices[id(matrix)] @ source.vectors).reshape(len(rows), -1)
            values = values.take(columns[self.blocks[label]], axis=1)
            return task(label, rows, values)

        pieces = [
            (label, determinants[cut])
            for label in self.blocks
            for determinants in [np.flatnonzero((self.determinants == label) & wanted)]
            for cut in slices(len(determinants), self._buffer / 4 / parts[-1].stop)
        ]
        work = ELEMENT_COST * parts[-1].stop * sum(len(rows) for _, rows in pieces)
        return each(of_piece, pieces, work, MOST_PIECES)

    def in_csfs(self, basis: CSFBasis) -> Iterator[tuple[int, Array, Array]]:
        """A label, its CSFs, and its generators on those."""
        (parts, columns), norb = self._layout, self.sector.norb
        values = np.empty((basis.size, parts[-1].stop))
        for part, (matrix, source) in zip(parts, self._sources, strict=True):
            for t, of_head in enumerate(slices(part.stop - part.start, source.vectors.shape[1])):
                vectors = source.vectors if matrix is None else matrix[t::norb] @ source.vectors
                values[:, part][:, of_head] = basis.project(vectors)
        for label, rows in groups(basis.shared(self.determinants)):
            if label in self.blocks:
                yield label, rows, values[rows].take(columns[self.blocks[label]], axis=1)

    def metric(self, diagonal: Array | None) -> dict[int, Array]:
        """By label, the overlap matrix and then that of a diagonal operator, if any."""
        count, lowest = (1, 0.0) if diagonal is None else (2, diagonal.min())
        matrices = {k: np.zeros((count, len(m), len(m))) for k, m in self.blocks.items()}
        lock = Lock()

        def add(label: int, rows: Array, values: Array) -> None:
            for k, total in enumerate(matrices[label]):
                if k and diagonal is not None:  # shifted to be positive, for a symmetric product
                    values *= np.sqrt(diagonal[rows, None] - lowest)
                product = values.T @ values
                with lock:
                    total += product

        self.each_piece(add)
        for pair in matrices.values():
            pair[1:] += lowest * pair[0]
        return matrices

    def combine(self, coefficients: dict[int, Array]) -> Array:
        """Folded vectors, from coefficients [generator, k] for some labels."""
        vectors = np.zeros((self.sector.size, max(c.shape[1] for c in coefficients.values())))

        def put(label: int, rows: Array, values: Array) -> None:
            if label in coefficients:
                vectors[rows, : coefficients[label].shape[1]] = values @ coefficients[label]

        self.each_piece(put)
        return vectors

    def adjoint(self, pieces: Callable[[slice], Array], scratch: Scratch) -> Array:
        """Take the generators' adjoint, made in pieces [determinant, generator], back to P."""
        total: Any = 0.0
        lock, norb = Lock(), self.sector.norb

        def add(head: Any, parent_bar: Array, task: tuple[int, int]) -> None:
            t, start = task
            values = head[t::norb].T @ pieces(slice(start, start + parent_bar.shape[1]))
            with lock:
                parent_bar += values

        for family, part in zip(self.families, ranges(f.size for f in self.families), strict=True):
            if family.parent is None:
                total = total + _pulled(family, pieces(part))
                continue
            head = step(family.parent.sector, family.string[0], self.sector)
            if family.size * self.sector.size < self._buffer / 8:
                parent_bar = head.T @ pieces(part).reshape(-1, family.parent.size)
            else:
                parent_bar = np.zeros((family.parent.sector.size, family.parent.size))
                heads = enumerate(range(part.start, part.stop, family.parent.size))
                work = ELEMENT_COST * family.size * self.sector.size
                most = scratch.workers(4 * 8 * self.sector.size * family.parent.size)
                each(partial(add, head, parent_bar), heads, work, most)
            total = total + _pulled(family.parent, parent_bar)
        return total

    def by_string(self, matrix: Array) -> Iterator[tuple[str, Array]]:
        """[mu, generator] as each family's string with [mu, orbitals.., alpha]."""
        matrix = matrix.reshape(len(matrix), -1)
        for family, part in zip(self.families, ranges(f.size for f in self.families), strict=True):
            yield family.string, family.unpacked(matrix[:, part])

    def net_energies(self, energies: Array) -> Array:
        """What each generator's string adds to the sum of the orbital energies."""
        signs = ([1.0 if op == "+" else -1.0 for op in family.string] for family in self.families)
        by_family = [s @ energies[f.orbitals] for s, f in zip(signs, self.families, strict=True)]
        return np.concatenate(by_family)[self.numbered]


def _pulled(family: Family, vectors_bar: Array) -> Array:
    """The transpose of `folded`: [determinant, generator] to P's [determinant, alpha]."""
    images = family.unpacked(vectors_bar)
    reaching = (p for p in paths(family.root.sector, family.string) if p.sector == family.sector)
    pulled = [np.vdot(p.tensor[0], family.tensor[0]) * p.apply_adjoint(images) for p in reaching]
    return np.sum(pulled, axis=0)

"""The active-space vectors that strings of creators and annihilators make from P.

Strings are applied one operator at a time, each coupled to a definite spin. The vectors of the
last step are only ever formed a few determinants at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscf_rsbw.active.determinants import Sector, step
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.spin import step_tensor
from pyscf_rsbw.linalg import Array, slices
from pyscf_rsbw.memory import Scratch

OVERLAP_THRESHOLD = 1e-10

Elements = list[tuple[Array, Array]]
"""<mu S' M'| string |nu S M> as a sum of W[M', spins.., M] * R[mu, orbitals.., nu]."""


@dataclass(frozen=True, eq=False)
class Span:
    """Orthonormal multiplets of one spin that diagonalise the active part of H0."""

    sector: Sector
    energies: Array
    from_model: dict[str, Elements]  # of each generating string, with P as the ket
    vectors: Any = None  # [determinant, mu], only if H times a vector needs them

    @property
    def size(self) -> int:
        return len(self.energies)


@dataclass(frozen=True)
class _Frame:
    """Vectors of one spin, not normalised, that expand a string applied to P."""

    sector: Sector
    vectors: Array
    expansion: Elements


class _Generators:
    """The vectors of one spin that one more operator, or none, makes from frames."""

    def __init__(self, sector: Sector, sources: list[tuple[str, _Frame]], block: int) -> None:
        self.sector, self.sources = sector, sources
        self.steps = [
            step(f.sector, string[0], sector) if string else None for string, f in sources
        ]
        widths = [f.vectors.shape[1] * (sector.norb if string else 1) for string, f in sources]
        self.edges = np.cumsum([0, *widths])
        self.rows = list(slices(sector.size, block / max(self.edges[-1], 1)))

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """The vectors on a few determinants at a time, in a buffer that is used again."""
        norb, buffer = self.sector.norb, np.empty((self.rows[0].stop, self.edges[-1]))
        for rows in self.rows:
            values = buffer[: rows.stop - rows.start]
            for k, ((_, frame), matrix) in enumerate(zip(self.sources, self.steps, strict=True)):
                if matrix is None:
                    part = frame.vectors[rows]
                elif len(self.rows) == 1:
                    part = matrix @ frame.vectors
                else:
                    part = matrix[rows.start * norb : rows.stop * norb] @ frame.vectors
                values[:, self.edges[k] : self.edges[k + 1]] = part.reshape(len(values), -1)
            yield rows, values

    def combine(self, coefficients: Array) -> Array:
        vectors = np.empty((self.sector.size, coefficients.shape[1]))
        for rows, values in self.blocks():
            vectors[rows] = values @ coefficients
        return vectors

    def metric(self, diagonal: Array | None = None) -> tuple[Array, Array]:
        """The overlap matrix and, if given, the matrix of a diagonal operator."""
        overlap, operator = np.zeros((2, self.edges[-1], self.edges[-1]))
        for rows, values in self.blocks():
            overlap += values.T @ values
            if diagonal is not None:  # shifted to be positive, for a symmetric product
                values *= np.sqrt(diagonal[rows, None] - diagonal.min())
                operator += values.T @ values
        return overlap, operator + (0.0 if diagonal is None else diagonal.min()) * overlap

    def elements(self, overlaps: Array) -> dict[str, Elements]:
        """Carry each frame's expansion on, given <mu|generator>."""
        result: dict[str, Elements] = {string: [] for string, _ in self.sources}
        for (string, frame), start, stop in zip(
            self.sources, self.edges, self.edges[1:], strict=False
        ):
            part = overlaps[:, start:stop]
            for w, r in frame.expansion:
                if string:
                    w = np.tensordot(
                        step_tensor(string[0], frame.sector.spin, self.sector.spin), w, 1
                    )
                    part = part.reshape(len(part), self.sector.norb, len(r))
                result[string].append((w, np.tensordot(part, r, 1)))
        return result


class SpanBuilder:
    """Spans from one block of P. H0 is the active orbital energies, or else a Hamiltonian."""

    def __init__(
        self, sector: Sector, vectors: Array, h0: Array | ActiveHamiltonian, scratch: Scratch
    ) -> None:
        self.h0, self.scratch = h0, scratch
        identity = [(np.eye(sector.spin + 1), np.eye(vectors.shape[1]))]
        self._frames = {"": [_Frame(sector, np.ascontiguousarray(vectors), identity)]}

    def spans(self, strings: tuple[str, ...], spins: range, explicit: bool) -> list[Span]:
        """The span of `strings` for each of `spins` that it has. Operators act right to left."""
        spans = [
            self._span(generators, explicit)
            for generators in self._generators(strings)
            if generators.sector.spin in spins
        ]
        self._frames = {string: f for string, f in self._frames.items() if len(string) < 2}
        return [span for span in spans if span.size]

    def _generators(self, strings: tuple[str, ...]) -> Iterator[_Generators]:
        sources: dict[Sector, list[tuple[str, _Frame]]] = {}
        for string in strings:
            for frame in self._frames_of(string[1:]):
                for sector in frame.sector.neighbours(string[0]) if string else [frame.sector]:
                    sources.setdefault(sector, []).append((string, frame))
        for sector in sorted(sources, key=lambda sector: sector.spin):
            yield _Generators(sector, sources[sector], self.scratch.block)

    def _frames_of(self, string: str) -> list[_Frame]:
        if string not in self._frames:
            frames = []
            for generators in self._generators((string,)):
                values, rotation = np.linalg.eigh(generators.metric()[0])
                rotation = rotation[:, values > 1e-14][:, -generators.sector.multiplets :]
                if rotation.size:
                    expansion = generators.elements(rotation.T)[string]
                    frames.append(
                        _Frame(generators.sector, generators.combine(rotation), expansion)
                    )
            self._frames[string] = frames
        return self._frames[string]

    def _span(self, generators: _Generators, explicit: bool) -> Span:
        sector = generators.sector
        diagonal = None if isinstance(self.h0, ActiveHamiltonian) else sector.diagonal(self.h0)
        overlap, h0 = generators.metric(diagonal)
        values, rotation = np.linalg.eigh(overlap)
        kept = values > OVERLAP_THRESHOLD
        basis = rotation[:, kept] / np.sqrt(values[kept])
        if isinstance(self.h0, ActiveHamiltonian):
            h0 = self._projected(self.h0, generators, basis)
        else:
            h0 = basis.T @ h0 @ basis
        energies, rotation = np.linalg.eigh(h0)
        overlaps = rotation.T @ (basis * values[kept]).T
        vectors = None
        if explicit:
            vectors = generators.combine(basis @ rotation)
            # The weakest directions come out of the overlap matrix with errors near 1e-6.
            error = vectors.T @ vectors - np.eye(len(energies))
            vectors -= vectors @ (error / 2 - 3 / 8 * error @ error)
        return Span(sector, energies, generators.elements(overlaps), vectors)

    def _projected(self, h: ActiveHamiltonian, generators: _Generators, basis: Array) -> Array:
        matrix = np.zeros(basis.shape)
        batch = max(self.scratch.block, self.scratch.budget / 8 / 4) / generators.sector.size
        for columns in slices(basis.shape[1], batch):
            products = h.apply(generators.sector, generators.combine(basis[:, columns]))
            for rows, values in generators.blocks():
                matrix[:, columns] += values.T @ products[rows]
        matrix = basis.T @ matrix
        return (matrix + matrix.T) / 2


def model_elements(bra: Span, string: str, _: Span) -> Elements:
    """Between a span and the P it came from, with no CI vectors."""
    if string != "++-":
        return bra.from_model.get(string, [])
    # The span was made with a a+ a+, whose pairs are fewer. By the anticommutation rules,
    # a+_t a+_u a_v = a_v a+_t a+_u - delta_tv a+_u + delta_uv a+_t.
    elements = [
        (np.moveaxis(w, 1, 3), np.moveaxis(r, 1, 3)) for w, r in bra.from_model.get("-++", [])
    ]
    for w, r in bra.from_model.get("+", []):
        for sign, rule in ((-1, "tv,mun->mtuvn"), (1, "uv,mtn->mtuvn")):
            elements.append(
                (sign * np.einsum(rule, np.eye(2), w), np.einsum(rule, np.eye(r.shape[1]), r))
            )
    return elements


@dataclass(frozen=True)
class Path:
    """A string applied with a definite spin after each operator."""

    sector: Sector  # where it ends
    tensor: Array  # W[M', spins.., M]
    steps: tuple[Any, ...] = ()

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
    found = [Path(sector, np.eye(sector.spin + 1))]
    for op in reversed(string):
        found = [
            Path(
                new,
                np.tensordot(step_tensor(op, path.sector.spin, new.spin), path.tensor, 1),
                (*path.steps, step(path.sector, op, new)),
            )
            for path in found
            for new in path.sector.neighbours(op)
        ]
    return found


def explicit_elements(bra: Span, string: str, ket: Span) -> Elements:
    """Between any two spans. The string is split between them so as to keep the images small."""
    norb = bra.sector.norb
    split = min(
        range(len(string) + 1),
        key=lambda k: bra.size * norb**k + ket.size * norb ** (len(string) - k),
    )
    adjoint = string[:split][::-1].translate(str.maketrans("+-", "-+"))
    elements = []
    for left in paths(bra.sector, adjoint):
        for right in paths(ket.sector, string[split:]):
            if left.sector == right.sector:
                w = np.tensordot(left.tensor.T, right.tensor, 1)
                r = np.tensordot(left.apply(bra.vectors), right.apply(ket.vectors), (0, 0))
                elements.append((w, r.transpose(*range(split, -1, -1), *range(split + 1, r.ndim))))
    return elements

"""The couplings of a class, in reverse: from what a quantity demands of Q to integrals, F and P.

The couplings are w[alpha, mu, n] = sum_k Gamma[alpha, mu, k] integrals[k, n]. A change of H0 in Q
is one of F within the span (mu), among the holes or among the particles (n).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import prod
from threading import Lock

import numpy as np

from pyscf_rsbw.integrals.base import ALL, Cuts
from pyscf_rsbw.qspace.basis.adjoint import SpanAdjoint
from pyscf_rsbw.qspace.basis.classes import CAS, ExcitationClass, Group
from pyscf_rsbw.qspace.basis.pairs import Pairs
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.coupling.couplings import integral_batches, packed_integrals, term_cuts
from pyscf_rsbw.qspace.coupling.merging import compressed
from pyscf_rsbw.qspace.coupling.vertex import Vertex
from pyscf_rsbw.qspace.terms import terms
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array, ranges, slices
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.support.thresholds import DISTANT_GAP
from pyscf_rsbw.theory import window
from pyscf_rsbw.theory.mixing import Demand

BATCH = 400_000
"""Couplings that are worked on at a time."""
PAYS = 60
"""Nanoseconds that one coupling costs here."""
COUPLING_COST = 1000
"""The same in multiplications."""


@dataclass
class Adjoints:
    """Where those of the correlation energy are summed. No matrix is symmetrised yet."""

    add_eri: Callable[..., None]  # takes spaces, cuts and the adjoints of those integrals
    fock: dict[str, Array]  # of the diagonal blocks of F
    model: Array  # of P's vectors, [determinant, alpha]
    bra: Array  # F's active block also gets sum_alpha <bra[:, alpha]|E_tu|alpha>
    weak: Array  # the part of `model` from directions that are about to leave a span
    core_fock: list[tuple[str, Cuts, Array]] = field(default_factory=list)


class _Amplitudes:
    """The two sides of a demand for some perturbers, as [k, ..], from w[alpha, ..] and d[..]."""

    def __init__(self, demand: Demand, w: Array, d: Array) -> None:
        self._demand = demand
        self.gaps = demand.energies.reshape(-1, *[1] * d.ndim) - d
        self.inside = None
        if demand.window and d.min() < demand.energies.max() + demand.window:
            self.inside = abs(self.gaps) <= demand.window
        inverse = 1 / self.gaps if self.inside is None else window.inverse(self.gaps, demand.window)
        self.sides = _turned(demand.left, w), _turned(demand.right, w)
        self.left, self.right = (side * inverse for side in self.sides)

    def couplings_bar(self) -> Array:
        demand = self._demand
        return _turned(demand.left.T, self.right.real) + _turned(demand.right.T, self.left.real)

    def h0_bar(self, axis: int, pairs: Pairs | None = None) -> Iterator[tuple[Array, Array]]:
        """Factors [p, r] whose products left right^T add up to the adjoint of H0 along an axis.

        It is -sum left[p] K[D_p, D_q] right[q]. Outside the window the divided difference of K is
        -1 / (D_p D_q). With `pairs`, p is one orbital of a packed axis.
        """

        def lines(array: Array, signed: bool = True) -> Array:
            if pairs is not None:
                array = pairs.unpack(array, axis) if signed else pairs.spread(array, axis)
            size = array.shape[axis] if pairs is None else pairs.norb
            return np.moveaxis(array, axis, -1).reshape(-1, size)

        if self.inside is None or not self.inside.any():
            left, right = lines(self.left).T, lines(self.right).T
            yield left.real, right.real
            if np.iscomplexobj(left):
                yield -left.imag, right.imag
            return
        yield lines(self.left * ~self.inside).T, lines(self.right * ~self.inside).T
        left, right = map(lines, self.sides)
        gaps, inside = lines(self.gaps, signed=False), lines(self.inside, signed=False)
        near = np.flatnonzero(inside.any(axis=0))
        units, rows = np.zeros((2, gaps.shape[1], len(near)))
        for k, p in enumerate(near):
            on = inside[:, p]
            kernel = -window.divided(gaps[on, p, None], gaps[on], self._demand.window)
            kernel[inside[on]] /= 2  # both orders of such a pair come up
            units[p, k], rows[:, k] = 1.0, left[on, p] @ (kernel * right[on])
            rows[:, k] += right[on, p] @ (kernel * left[on])
        yield units, rows


def _turned(matrix: Array, w: Array) -> Array:
    return matrix[0, 0] * w if matrix.size == 1 else np.tensordot(matrix, w, 1)


def reverse_class(
    reference: Reference,
    vertices: list[Vertex],
    demand: Demand,
    adjoints: Adjoints,
    scratch: Scratch,
) -> None:
    """Add the share of one class, whose spans are reversible."""
    member = vertices[0].member
    few = 2 * len(demand.energies) * prod(member.shape[1:])
    spans = {
        span: SpanAdjoint(span, member.orbitals.energies["a"], few < span.size, scratch)
        for span in member.spans
    }
    shapes = {v: (v.channels[0][1].shape[1], *v.group.shape[1:]) for v in vertices}
    stored = {vertex: scratch.zeros(shape) for vertex, shape in shapes.items()}
    for found, cuts, integrals, _ in packed_integrals(reference, [vertices]):
        holes = len(range(found[0].group.holes.size)[cuts[0]])
        stored[found[0]][(ALL, *cuts)] = integrals.reshape(len(integrals), holes, -1)
    for vertex in vertices:
        stored[vertex] = _reverse_group(vertex, stored[vertex], spans, demand, adjoints, scratch)
    _add_integrals(member, [(v.group, bar) for v, bar in stored.items()], adjoints)
    while spans:
        pulled = spans.popitem()[1].finish()
        adjoints.model += pulled.model
        adjoints.bra += pulled.bra
        adjoints.weak += pulled.weak
        adjoints.fock["a"] += pulled.fock


def _reverse_group(
    vertex: Vertex,
    integrals: Stored,
    spans: dict[Span, SpanAdjoint],
    demand: Demand,
    adjoints: Adjoints,
    scratch: Scratch,
) -> Stored:
    """Returns the adjoint of the integrals [k, holes, particles].

    The adjoints within a span need the holes and particles only in sums, so distant ones are
    merged for them. Likewise the span's functions are merged for the other adjoints.
    """
    group, count, (width, holes, particles) = vertex.group, len(demand.left.T), integrals.shape
    outer, batch = vertex.member.orbital_energies(group), min(BATCH, scratch.buffer / 4) / count
    top = demand.energies.real.max() + demand.window
    gammas, inners = [], []
    for channel, matrix in vertex.channels:
        span, inner = spans[channel.span], channel.span.energies
        gamma = span.overlaps.transpose(2, 0, 1).reshape(-1, matrix.shape[0]) @ matrix
        gamma = np.ascontiguousarray(gamma).reshape(count, len(inner), width)
        gamma_bar = np.zeros_like(gamma)
        for cut in slices(holes, scratch.buffer / width / particles):
            columns, energies = integrals[:, cut].reshape(width, -1), outer[cut].ravel()
            columns, energies = _fewer(columns, energies, inner.min() - top, count * len(inner))
            for part in slices(len(energies), max(batch / len(inner), 32)):
                found = _Amplitudes(
                    demand, gamma @ columns[:, part], inner[:, None] + energies[part]
                )
                gamma_bar += found.couplings_bar() @ columns[:, part].T
                for left, right in found.h0_bar(1):
                    span.add_h0(left, right)
        by_function = gamma_bar.reshape(-1, width) @ matrix.T
        span.overlaps_bar += by_function.reshape(count, len(inner), -1).transpose(1, 2, 0)
        rows = gamma.swapaxes(1, 2).reshape(-1, len(inner))
        rows, inner = _fewer(rows, inner, outer.min() - top, 2 * count * outer.size)
        gammas.append(rows.reshape(count, width, -1).swapaxes(1, 2))
        inners.append(inner)

    gamma, inner = np.concatenate(gammas, axis=1), np.concatenate(inners)
    integrals_bar, lock = scratch.zeros(integrals.shape), Lock()

    def amplitudes(cuts: Cuts) -> Iterator[tuple[Array, _Amplitudes]]:
        values = integrals[(ALL, *cuts)]
        for rows in slices(len(inner), max(batch / outer[cuts].size, 8)):
            d = inner[rows, None, None] + outer[cuts]
            yield gamma[:, rows], _Amplitudes(demand, np.tensordot(gamma[:, rows], values, 1), d)

    def add_fock(space: str, values: Array) -> None:
        with lock:
            adjoints.fock[space] += values

    # The adjoint of F among the particles needs all of them at once, and likewise for the holes.
    def of_holes(cut: slice) -> None:
        total = 0.0
        for some, found in amplitudes((cut, ALL)):
            total = total + np.tensordot(some, found.couplings_bar(), ((0, 1), (0, 1)))
            for left, right in found.h0_bar(3, group.particles) if group.particles.count else ():
                add_fock("v", group.particles.count * (left @ right.T))
        integrals_bar[:, cut] = total

    def of_particles(cut: slice) -> None:
        for _, found in amplitudes((ALL, cut)):
            for left, right in found.h0_bar(2, group.holes):
                add_fock("c", -group.holes.count * (left @ right.T))

    work, most = COUPLING_COST * count * len(inner) * outer.size, scratch.workers(0)
    each(of_holes, slices(holes, batch / len(inner) / particles), work, most)
    if group.holes.count:
        each(of_particles, slices(particles, batch / len(inner) / holes), work, most)
    return integrals_bar


def _fewer(vectors: Array, energies: Array, offset: float, uses: int) -> tuple[Array, Array]:
    """Columns and their energies, with those merged whose gap energies + offset is distant."""
    distant = energies + offset > DISTANT_GAP
    few = compressed(vectors, energies, offset, distant, PAYS * uses)
    if few is None:
        return vectors, energies
    return np.c_[vectors[:, few.kept], few.integrals], np.r_[energies[few.kept], few.energies]


def _add_integrals(
    member: ExcitationClass, bars: list[tuple[Group, Stored]], adjoints: Adjoints
) -> None:
    """The transpose of `integral_batches`, with its packing."""
    rules, ncas = terms(member.kind, CAS), len(member.orbitals.energies["a"])
    for cuts in integral_batches(member.orbitals, rules):
        unpacked = (g.holes.unpack(g.particles.unpack(b[(ALL, *cuts)], 2), 1) for g, b in bars)
        total = sum(unpacked, np.zeros(()))
        for term, rows in zip(rules, ranges(ncas ** len(t.active) for t in rules), strict=True):
            index, order = term_cuts(term, cuts), term.active + term.bra
            lengths = map(range, member.orbitals.shape(term.spaces))
            sizes = {
                x: len(n[cut]) for x, n, cut in zip(term.integral, lengths, index, strict=True)
            }
            values = total[rows].reshape([sizes[letter] for letter in order])
            values = np.einsum(f"{order}->{term.integral}", values)
            if len(index) == 2:
                adjoints.core_fock.append((term.spaces, index, values))
            else:
                adjoints.add_eri(term.spaces, index, values)

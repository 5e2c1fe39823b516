"""With no contraction, the distant determinants of a class as a few poles.

A determinant mu enters a gap only through its eigenvalue e_mu of F, and the holes and particles n
only through their orbital energies. So 1 / (E - e_mu - e_n) is interpolated in e_mu, and the sum
over mu is made a few determinants at a time. The work is linear in their number, and no coupling
is stored. With the generators G[mu, f alpha] and their integrals B[f, n], the couplings are G B.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations_with_replacement
from threading import Lock

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyscf_rsbw.active.labels import groups
from pyscf_rsbw.qspace.basis.classes import ExcitationClass
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.coupling.couplings import packed_integrals
from pyscf_rsbw.qspace.coupling.vertex import Vertex, vertices_of
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.thresholds import ZERO_COUPLING
from pyscf_rsbw.theory.distant import Interpolation, Poles
from pyscf_rsbw.theory.poles import moments

CACHE = 100_000
"""Couplings that are multiplied with each other at a time."""
PRODUCT = 25
"""What one product of two couplings costs, in multiplications of a matrix product."""

Found = Iterator[tuple[Array, Array]]
"""Positions [p] with their residues [p, alpha, alpha']."""


def distant_poles(
    reference: Reference, member: ExcitationClass, model: ExcitationClass, wait: Callable[[], None]
) -> list[Poles]:
    """For all determinants that the spans of `member` leave out."""
    rule, count = Interpolation.above(model.active_energies), model.shape[0]
    vertices = vertices_of(member, model)
    sums = [
        _Sum(span, vertices, rule, member.kind.least_energy(member.orbitals), wait)
        for span in member.spans
        if span.left_out is not None and span.left_out.any()
    ]
    sums = [each for each in sums if each.channels]
    if not sums:
        return []
    for found, _, integrals, energies in packed_integrals(reference, [vertices]):
        for each in sums:
            each.add_columns(found[0], integrals, energies)
    total = np.zeros((len(rule.powers), count, count))
    for positions, residues in (poles for each in sums for poles in each.poles()):
        total += np.tensordot(rule.variable(positions) ** rule.powers[:, None], residues, 1)
    return [Poles(member.kind.label, rule.positions, rule.residues(total))]


class _Sum:
    """Over the determinants that one span leaves out, in whichever of two orders is cheaper."""

    def __init__(
        self,
        span: Span,
        vertices: list[Vertex],
        rule: Interpolation,
        least: float,
        wait: Callable[[], None],
    ) -> None:
        self.channels = {c: (v, m) for v in vertices for c, m in v.channels if c.span is span}
        self._span, self._generators, self._wait = span, span.generators, wait
        self._count = count = vertices[0].model.shape[0]
        self._energies = span.sector.diagonal(vertices[0].member.orbitals.energies["a"])
        edge, width = self._energies[span.left_out].min(), np.ptp(self._energies[span.left_out])
        nearest = edge + least - (rule.edge - rule.nearest)
        self._rows = Interpolation(edge, nearest, width + 0.1, np.inf)
        self._columns = Interpolation(least, nearest, np.inf, nearest + width + rule.farthest)

        columns = sum(
            v.group.holes.size * v.group.particles.size for v, _ in self.channels.values()
        )
        size, nodes = self._generators.size / len(self._generators.blocks), len(self._rows.powers)
        self._direct = columns * (2 * size + (PRODUCT + nodes) * count**2) < nodes * size**2
        self._found: list[tuple[Array, Array]] = []
        self._moments, self._lock = np.zeros(()), Lock()

    def add_columns(self, vertex: Vertex, integrals: Array, energies: Array) -> None:
        """Take in some holes and particles of one group."""
        for channel, matrix in vertex.channels:
            if channel not in self.channels:
                continue
            if self._direct:
                self._found.append((matrix @ integrals, energies))
            else:
                x, count = self._columns.variable(energies), len(self._columns.powers)
                self._moments = self._moments + moments(matrix @ integrals, x, count)

    def poles(self) -> Found:
        return self._through_couplings() if self._direct else self._through_generators()

    def _each_piece(self, task: Callable[[int, Array, Array], None]) -> None:
        """Of a label, the variable x of some of its determinants, and the generators on those."""

        def of_piece(label: int, rows: Array, values: Array) -> None:
            self._wait()
            task(label, self._rows.variable(self._energies[rows]), values)

        self._generators.each_piece(of_piece, self._span.left_out)

    def _by_state(self, label: int) -> list[tuple[int, Array, Array]]:
        """Each alpha, with the places and the functions f of its generators of that label."""
        members = self._generators.blocks[label]
        functions = self._generators.numbered[members]
        return [(a, k, functions[k]) for a, k in groups(self._generators.state[members])]

    def _through_couplings(self) -> Found:
        """Form w = G B, and then sum_mu x^j w w for each hole and particle."""
        b, outer = map(np.hstack, zip(*self._found, strict=True))
        powers, count = self._rows.powers[:, None], self._count
        total = np.zeros((count, count, len(powers), len(outer)))
        coupled = cache(lambda label: list(_coupled(self._by_state(label), b)))

        def add(label: int, x: Array, values: Array) -> None:
            for states, columns, factors in coupled(label):
                sums = np.zeros((len(states), len(states), len(powers), len(columns)))
                for rows in slices(len(x), max(CACHE / len(states) / len(columns), 64)):
                    w = np.array([values[rows].take(k, axis=1) @ part for k, part in factors])
                    weights = x[rows] ** powers
                    for k in range(len(states)):
                        sums[k, : k + 1] += weights @ (w[k] * w[: k + 1])
                with self._lock:
                    total[np.ix_(states, states, self._rows.powers, columns)] += sums

        self._each_piece(add)
        total += (total * np.tri(count, k=-1)[..., None, None]).swapaxes(0, 1)
        residues = self._rows.residues(total.transpose(2, 3, 0, 1))
        yield np.add.outer(self._rows.positions, outer).ravel(), residues.reshape(-1, count, count)

    def _through_generators(self) -> Found:
        """Form sum_mu x^j G G, and close it with the like moments of B."""
        grams: dict[int, Array] = {}

        def add(label: int, x: Array, values: Array) -> None:
            with self._lock:
                if label not in grams:
                    grams[label] = np.zeros((len(self._rows.powers), *[values.shape[1]] * 2))
            for rows in slices(len(x), max(CACHE / values.shape[1], 1024)):
                scaled, root = values[rows], np.sqrt(x[rows, None])
                for gram in grams[label]:
                    product = scaled.T @ scaled
                    scaled *= root
                    with self._lock:
                        gram += product

        self._each_piece(add)
        outer = self._columns.residues(self._moments)
        total = np.zeros((len(self._rows.powers), len(outer), self._count, self._count))
        for label, gram in grams.items():
            for (a, k, f), (b, m, g) in combinations_with_replacement(self._by_state(label), 2):
                closed = np.tensordot(gram[:, k][:, :, m], outer[:, f][:, :, g], ((1, 2), (1, 2)))
                total[..., a, b] += closed
                total[..., b, a] += closed * (a != b)
        positions = np.add.outer(self._rows.positions, self._columns.positions)
        yield positions.ravel(), self._rows.residues(total).reshape(-1, *total.shape[2:])


def _coupled(
    states: list[tuple[int, Array, Array]], b: Array
) -> Iterator[tuple[Array, Array, list[tuple[Array, Array]]]]:
    """The states that couple to the same holes and particles, with those and their parts of B.

    Symmetry leaves a state few of them, and states of different irreps none in common.
    """
    reached = np.array([abs(b[functions]).max(axis=0) > ZERO_COUPLING for *_, functions in states])
    for _, members in groups(connected_components(reached @ reached.T, directed=False)[1]):
        if (columns := np.flatnonzero(reached[members].any(axis=0))).size:
            factors = [(states[k][1], b[np.ix_(states[k][2], columns)]) for k in members]
            yield np.array([states[k][0] for k in members]), columns, factors

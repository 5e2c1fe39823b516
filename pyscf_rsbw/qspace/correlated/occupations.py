"""The density of the holes and that of the particles in first-order wave functions.

A class's functions are orthonormal, so these take no CI vector: each is the product of the
amplitudes with themselves, with one hole or particle left open.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from pyscf_rsbw.qspace.basis.classes import Group
from pyscf_rsbw.qspace.block import SpinBlock
from pyscf_rsbw.qspace.correlated.first_order import FirstOrder, batch_amplitudes
from pyscf_rsbw.qspace.coupling.couplings import Batch, perturbers
from pyscf_rsbw.qspace.coupling.doubles import by_first_hole
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.theory.space import STEP_COST

PIECE = 500_000
"""Amplitudes that are unpacked at a time."""
Densities = dict[str, Array]
"""For the spaces "c" and "v". Both are positive."""


def outer_densities(
    reference: Reference,
    blocks: Sequence[SpinBlock],
    states: Sequence[FirstOrder],
    scratch: Scratch,
) -> list[Densities]:
    """Of each state, in intermediate normalisation."""
    energies = {state.doubles_energy for state in states}
    of_doubles = {energy: _of_doubles(reference, energy, scratch) for energy in energies}
    totals = [
        {s: x.copy() for s, x in of_doubles[state.doubles_energy].items()} for state in states
    ]
    position = {block.roots.sector.spin: k for k, block in enumerate(blocks)}

    def add(batches: list[list[Batch]], number: int) -> None:
        k = position[states[number].spin]
        found = batch_amplitudes(blocks[k], states[number], batches[k])
        for group, packed in _by_group(found, scratch).items():
            _add_group(group, packed, totals[number])

    for kind in blocks[0].classes:
        batches = perturbers(reference, [(b.classes[kind], b.model) for b in blocks], scratch)
        work = STEP_COST * sum(blocks[position[state.spin]].classes[kind].size for state in states)
        each(partial(add, batches), range(len(states)), work, scratch.workers(0))
    return totals


def _by_group(found: Iterator[tuple[Batch, Array]], scratch: Scratch) -> dict[Group, Stored]:
    packed: dict[Group, Stored] = {}
    for batch, values in found:
        if batch.group not in packed:
            packed[batch.group] = scratch.zeros((len(values), *batch.group.shape[1:]))
        packed[batch.group][:, batch.cuts[0], batch.cuts[1]] = values
    return packed


def _add_group(group: Group, packed: Stored, totals: Densities) -> None:
    holes, particles = group.holes, group.particles
    for rows in slices(len(packed), PIECE / holes.size / particles.size):
        c = packed[rows]
        if holes.count:
            for row in holes.unpack(c, 1).reshape(len(c), holes.norb, -1):
                totals["c"] += holes.count * (row @ row.T)
        if particles.count:
            c = c.reshape(-1, particles.size)
            for part in slices(len(c), PIECE / particles.size):
                matrix = particles.unpack(c[part], 1).reshape(-1, particles.norb)
                totals["v"] += particles.count * (matrix.T @ matrix)


def _of_doubles(reference: Reference, energy: float | None, scratch: Scratch) -> Densities:
    """MP2's: with t = S + A, even and odd in the particles, they are 2 (S S + 3 A A)."""
    totals = {space: np.zeros(reference.orbitals.shape(2 * space)) for space in "cv"}
    if energy is None:
        return totals
    for t in (t for *_, of_holes in by_first_hole(reference, scratch, energy) for t in of_holes):
        t = np.ascontiguousarray(t.swapaxes(0, 1))  # [j, a, b]
        mixed = (1 + np.sqrt(3)) * t + (1 - np.sqrt(3)) * t.swapaxes(1, 2)  # 2 (S + sqrt(3) A)
        for space, matrix in (
            ("c", mixed.reshape(len(t), -1)),
            ("v", mixed.reshape(-1, t.shape[2]).T),
        ):
            totals[space] += matrix @ matrix.T / 2
    return totals

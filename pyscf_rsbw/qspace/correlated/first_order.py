"""The wave function of a second-order energy: Psi_i + c, with c = w / gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyscf_rsbw.integrals.base import ALL
from pyscf_rsbw.qspace.basis.classes import CAS, SPIN_FREE_DOUBLES, ExcitationClass
from pyscf_rsbw.qspace.block import SpinBlock
from pyscf_rsbw.qspace.correlated.wavefunction import Piece, Wavefunction, piece
from pyscf_rsbw.qspace.coupling.couplings import Batch, perturbers
from pyscf_rsbw.qspace.coupling.doubles import by_first_hole
from pyscf_rsbw.qspace.terms import terms
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.theory.partition import Resolvent


@dataclass(frozen=True)
class FirstOrder:
    """What fixes a state's amplitudes. The vectors are over the CAS roots of its block."""

    spin: int
    psi: Array  # Psi_i
    model: Array  # Psi_i + c within P
    driver: Array  # what the contracted classes answer to
    resolvent: Resolvent  # and how
    doubles_energy: float | None  # a 2h2p gap is this less orbital energies; None without 2h2p


def first_order(
    reference: Reference,
    blocks: Sequence[SpinBlock],
    states: Sequence[FirstOrder],
    scratch: Scratch,
) -> list[Wavefunction]:
    """The states in intermediate normalisation. The blocks' spans must have their vectors."""
    position = {block.roots.sector.spin: k for k, block in enumerate(blocks)}
    numbers = [position[state.spin] for state in states]
    functions = [[_inner(blocks[k], state.model)] for k, state in zip(numbers, states, strict=True)]
    for kind in blocks[0].classes:
        batches = perturbers(reference, [(b.classes[kind], b.model) for b in blocks], scratch)
        for k, state, function in zip(numbers, states, functions, strict=True):
            found = batch_amplitudes(blocks[k], state, batches[k])
            function += _contracted(blocks[k].classes[kind], found, scratch)
    known: dict[float, tuple[list[Stored], dict[object, Array]]] = {}
    for k, state, function in zip(numbers, states, functions, strict=True):
        member = blocks[k].alone(SPIN_FREE_DOUBLES, blocks[k].model.spans[0])
        if state.doubles_energy is not None and member.size:
            if state.doubles_energy not in known:
                amplitudes = _doubles(
                    reference, member, blocks[k].model, state.doubles_energy, scratch
                )
                known[state.doubles_energy] = amplitudes, {}
            (amplitudes, memo), psi = known[state.doubles_energy], _inner(blocks[k], state.psi)
            function += [
                replace(psi, kind=member.kind, tensor=channel.tensor, amplitudes=values, memo=memo)
                for channel, values in zip(member.channels, amplitudes, strict=True)
            ]
    return functions


def _inner(block: SpinBlock, vector: Array) -> Piece:
    roots, (channel,) = block.roots, block.model.channels
    return Piece(CAS, channel.tensor, roots.sector, roots.canonical @ vector[:, None], np.ones(1))


def batch_amplitudes(
    block: SpinBlock, state: FirstOrder, batches: Sequence[Batch]
) -> Iterator[tuple[Batch, Array]]:
    """Each batch with its packed c[row, holes, particles]."""
    to_alpha = block.rotation.T
    resolvent = replace(state.resolvent, functions=to_alpha @ state.resolvent.functions)
    for batch in batches:
        values = resolvent.amplitudes(batch, (to_alpha @ state.driver)[None])
        holes = range(batch.group.holes.size)[batch.cuts[0]]
        yield batch, values.reshape(len(batch.rows), len(holes), -1)


def _contracted(
    member: ExcitationClass, found: Iterator[tuple[Batch, Array]], scratch: Scratch
) -> Wavefunction:
    kind, amplitudes = member.kind, {}
    for batch, values in found:
        group, (holes, particles) = batch.group, batch.cuts
        c = np.zeros((group.shape[0], *values.shape[1:]))
        c[batch.rows - group.rows.start] = values
        place = (ALL, *[holes] * kind.holes, *[particles] * kind.particles)
        cut = [len(range(n)[part]) for n, part in zip(member.shape[1:], place[1:], strict=True)]
        for channel, rows in member.rows(group):
            if c[rows].any():
                if channel not in amplitudes:
                    amplitudes[channel] = scratch.zeros((channel.span.size, *member.shape[1:]))
                full = group.holes.unpack(group.particles.unpack(c[rows], 2), 1)
                amplitudes[channel][place] = full.reshape(-1, *cut)
    return [piece(kind, channel, values) for channel, values in amplitudes.items()]


def _doubles(
    reference: Reference,
    member: ExcitationClass,
    model: ExcitationClass,
    energy: float,
    scratch: Scratch,
) -> list[Stored]:
    """For each channel, [1, i, j, a, b]: the part of (ja|ib) / gap with its symmetry in a and b."""
    (term,), (inner,) = terms(member.kind, CAS), model.channels
    identity = np.eye(len(inner.tensor))
    amplitudes = [scratch.zeros((1, *member.shape[1:])) for _ in member.channels]
    for rows, _, of_holes in by_first_hole(reference, scratch, energy):
        for i, t in enumerate((t.transpose(1, 2, 0) for t in of_holes), start=rows.start):
            for group, channel, stored in zip(
                member.groups, member.channels, amplitudes, strict=True
            ):
                weight = term.weight(channel.tensor, identity, inner.tensor) / 2
                stored[0, i] = weight * (t + group.particles.sign * t.swapaxes(1, 2))
    return amplitudes

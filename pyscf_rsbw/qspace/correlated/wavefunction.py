"""A vector in P + Q as a list of pieces that carry their own CI vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.qspace.basis.classes import Channel, Group, Kind
from pyscf_rsbw.qspace.basis.layout import Layout
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch, Stored


@dataclass(frozen=True, eq=False)
class Piece:
    """One channel's share of a wave function.

    States that have the same amplitudes in a piece give it the same `memo`, for their products.
    """

    kind: Kind
    tensor: Array  # T[hole spins.., particle spins.., M']
    sector: Sector
    vectors: Array  # [determinant, mu]
    amplitudes: Stored  # [mu, holes.., particles..]
    memo: dict[object, Array] | None = None


Wavefunction = list[Piece]


def piece(kind: Kind, channel: Channel, amplitudes: Stored) -> Piece:
    """With fewer patterns of holes and particles than vectors, each pattern gets one vector."""
    vectors, (count, *outer) = channel.span.vectors, amplitudes.shape
    if prod(outer) <= count:
        vectors = vectors @ amplitudes[...].reshape(count, -1)
        amplitudes = np.eye(prod(outer)).reshape(-1, *outer)
    else:
        vectors = vectors.shared
    return Piece(kind, channel.tensor, channel.span.sector, vectors, amplitudes)


def packed_pieces(layout: Layout, vector: Array) -> Iterator[tuple[str, Group, Piece]]:
    """A solver's vector by channel, each with its name; the amplitudes stay packed in pairs."""
    for name, kind, group, channel, amplitudes in layout.channels(vector):
        yield name, group, piece(kind, channel, amplitudes)


def unpacked(group: Group, packed: Piece, scratch: Scratch) -> Piece:
    pairs = group.holes, group.particles
    shape = tuple(side.norb for side in pairs for _ in range(side.count))
    amplitudes = scratch.zeros((len(packed.amplitudes), *shape))
    for k, row in enumerate(packed.amplitudes):
        amplitudes[k] = group.holes.unpack(group.particles.unpack(row, 1), 0).reshape(shape)
    return replace(packed, amplitudes=amplitudes)

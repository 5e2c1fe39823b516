"""The classes of perturbers, and the layout of their functions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from pyscf_rsbw.active.spin import clebsch_gordan, coupled_spinors, couplings
from pyscf_rsbw.integrals.base import ALL
from pyscf_rsbw.qspace.basis.pairs import Pairs, pairs
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.reference.orbitals import Orbitals
from pyscf_rsbw.support.linalg import Array, ranges
from pyscf_rsbw.theory.partition import CAS_SHARE, DOUBLES


@dataclass(frozen=True)
class Kind:
    """A row of the table of classes. In a string, "+" creates and "-" annihilates."""

    label: str
    holes: int
    particles: int
    strings: tuple[str, ...]

    def spins(self, total: int) -> range:
        """The active spins that the holes and particles can couple to the total spin."""
        reach = self.holes + self.particles
        return range(max(total - reach, (total + reach) % 2), total + reach + 1, 2)

    def least_energy(self, orbitals: Orbitals) -> float:
        """Of its holes and particles."""
        core, virtual = orbitals.energies["c"], orbitals.energies["v"]
        lowest = self.particles and self.particles * virtual.min()
        return float(lowest - (self.holes and self.holes * core.max()))

    def exists(self, ncore: int, nvir: int) -> bool:
        return bool(ncore**self.holes * nvir**self.particles)


CAS = Kind(CAS_SHARE, 0, 0, ("",))
CONTRACTED = (
    Kind("1h", 1, 0, ("+", "-++")),
    Kind("1p", 0, 1, ("-", "+--")),
    Kind("2h", 2, 0, ("++",)),
    Kind("1h1p", 1, 1, ("", "+-")),
    Kind("2p", 0, 2, ("--",)),
    Kind("2h1p", 2, 1, ("+",)),
    Kind("1h2p", 1, 2, ("-",)),
)
SPIN_FREE_DOUBLES = Kind(DOUBLES, 2, 2, ("",))
LABELS = tuple(kind.label for kind in (CAS, *CONTRACTED, SPIN_FREE_DOUBLES))


@dataclass(frozen=True, eq=False)
class Channel:
    """One spin coupling T[hole spins.., particle spins.., M'] with one span."""

    tensor: Array
    span: Span
    rows: slice


@dataclass(frozen=True, eq=False)
class Group:
    """Rows with one spin of the holes and one of the particles: [row, holes, particles]."""

    holes: Pairs
    particles: Pairs
    rows: slice

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows.stop - self.rows.start, self.holes.size, self.particles.size


class ExcitationClass:
    """The functions of one class for one total spin.

    `max_spin` bounds the spin of the holes and particles together.
    """

    def __init__(
        self, kind: Kind, spans: Sequence[Span], spin: int, orbitals: Orbitals, max_spin: int
    ) -> None:
        self.kind, self.spans, self.orbitals, self.max_spin = kind, spans, orbitals, max_spin
        ncore, nvir = orbitals.shape("cv")
        self.channels: list[Channel] = []
        self.groups: list[Group] = []
        row = 0
        for (s_h, t_h), (s_p, t_p) in product(
            coupled_spinors("-", kind.holes), coupled_spinors("+", kind.particles)
        ):
            holes, particles = pairs(ncore, kind.holes, s_h), pairs(nvir, kind.particles, s_p)
            first = row
            for s_e, span in product(couplings(s_h, s_p), spans):
                allowed = s_e <= max_spin and spin in couplings(s_e, span.sector.spin)
                if allowed and holes.size * particles.size:
                    total = clebsch_gordan(s_e, span.sector.spin, spin)[0]
                    tensor = np.einsum(
                        "em,ehp,hx,py->xym", total, clebsch_gordan(s_h, s_p, s_e), t_h, t_p
                    )
                    tensor = tensor.reshape(*[2] * (kind.holes + kind.particles), -1)
                    self.channels.append(Channel(tensor, span, slice(row, row + span.size)))
                    row += span.size
            if row > first:
                self.groups.append(Group(holes, particles, slice(first, row)))
        self.shape = (row, *[ncore] * kind.holes, *[nvir] * kind.particles)
        self.size = sum(prod(group.shape) for group in self.groups)

    @property
    def active_energies(self) -> Array:
        return np.concatenate([channel.span.energies for channel in self.channels])

    def orbital_energies(self, group: Group, cuts: tuple[slice, slice] = (ALL, ALL)) -> Array:
        """[holes, particles]."""
        energies = self.orbitals.energies
        holes = group.holes.total(energies["c"])[cuts[0], None]
        return group.particles.total(energies["v"])[cuts[1]] - holes

    def views(self, packed: Array) -> Iterator[tuple[Group, Array]]:
        parts = ranges(prod(group.shape) for group in self.groups)
        for group, part in zip(self.groups, parts, strict=True):
            yield group, packed[part].reshape(group.shape)

    def rows(self, group: Group) -> Iterator[tuple[Channel, slice]]:
        """The group's channels, each with its rows in the group's view."""
        for channel in self.channels:
            start = channel.rows.start - group.rows.start
            if 0 <= start < group.shape[0]:
                yield channel, slice(start, start + channel.span.size)


def describe(
    orbitals: Orbitals, holes: Sequence[int] | Array, particles: Sequence[int] | Array
) -> str:
    """Such as "3,active -> 9,12", in canonical orbital numbers."""
    count = max(len(holes), len(particles))
    sides = [
        ",".join(
            [str(orbitals.numbers[space][k]) for k in sorted(side)]
            + ["active"] * (count - len(side))
        )
        for space, side in (("c", holes), ("v", particles))
    ]
    return " -> ".join(sides)

"""What every source of integrals offers.

Orbital spaces are "c" (correlated core), "a" (active) and "v" (correlated virtual).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from pyscf_rsbw.linalg import Array
from pyscf_rsbw.memory import Scratch, Stored

ALL = slice(None)
Cuts = tuple[slice, ...]


class Integrals(ABC):
    """A source is made for `occupied`, the core and active orbitals of the reference.

    A `rotation` gives other orbitals as combinations of those.
    """

    cheap_panels = False
    """Whether `panels` is quick enough to run again in every iteration."""

    def __init__(self, occupied: Array, scratch: Scratch) -> None:
        self.occupied, self.scratch = occupied, scratch
        self.orbitals: dict[str, Array] = {}

    @abstractmethod
    def potential(self, rotation: Array) -> Array:
        """J - K/2 in the AO basis, for the density C C^T of the orbitals C."""

    @abstractmethod
    def active(self, rotation: Array) -> Array:
        """(tu|vw) over a few orbitals."""

    def use_orbitals(self, core: Array, active: Array, virtual: Array) -> None:
        """Fix the spaces: two rotations, and AO coefficients for the virtuals."""
        self.orbitals = {"c": self.occupied @ core, "a": self.occupied @ active, "v": virtual}

    def shape(self, spaces: str) -> tuple[int, ...]:
        return tuple(self.orbitals[space].shape[1] for space in spaces)

    @abstractmethod
    def block(self, spaces: str, cuts: Cuts = (ALL, ALL, ALL, ALL)) -> Array:
        """(pq|rs), with each index over its cut of its space.

        Each pair names its spaces in the order c, a, v. Four virtuals come from `panels`.
        """

    def factors(self, spaces: str) -> tuple[Stored, Stored] | None:
        """[Q, p, q] and [Q, r, s] whose product is the block, if the source has them."""
        return None

    @abstractmethod
    def panels(self) -> Iterator[Array]:
        """For each virtual a in turn, (ac|bd) as [c, bd] with c <= a and d <= b <= a."""


def triangle(n: int) -> int:
    return n * (n + 1) // 2

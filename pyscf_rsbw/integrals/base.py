"""What every source of integrals offers.

Orbital spaces are "c" (correlated core), "a" (active) and "v" (correlated virtual).
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

from numpy.typing import DTypeLike

from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch, Stored

ALL = slice(None)
Cuts = tuple[slice, ...]


class Source(ABC):
    """AO integrals, for `occupied`: the core and active orbitals of the reference, [AO, orbital].

    A `rotation` gives other orbitals as combinations of those, [occupied, orbital].
    """

    def __init__(self, occupied: Array, scratch: Scratch) -> None:
        self.occupied, self.scratch = occupied, scratch

    @abstractmethod
    def potential(self, rotation: Array) -> Array:
        """J - K/2 in the AO basis, for the density C C^T of the orbitals C."""

    @abstractmethod
    def active(self, rotation: Array) -> Array:
        """(tu|vw) over a few orbitals."""

    @abstractmethod
    def transformed(self, core: Array, active: Array, virtual: Array) -> "Integrals":
        """The integrals over three spaces: two rotations, and AO coefficients for the virtuals."""

    @abstractmethod
    def maker(self) -> Callable[[Scratch], "Source"]:
        """Makes this source anew, whatever happens to `mc`. It holds none of our large arrays."""

    def _spaces(self, core: Array, active: Array, virtual: Array) -> dict[str, Array]:
        return {"c": self.occupied @ core, "a": self.occupied @ active, "v": virtual}


class Integrals(ABC):
    """Two-electron integrals over `orbitals`, which holds AO coefficients by space."""

    naux = 0
    """The number of fitting functions. With any, `panels` is quick enough for every iteration."""

    def __init__(self, orbitals: dict[str, Array], scratch: Scratch) -> None:
        self.orbitals, self.scratch = orbitals, scratch
        self._lock = threading.RLock()  # for what is made when first needed

    def shape(self, spaces: str) -> tuple[int, ...]:
        return tuple(self.orbitals[space].shape[1] for space in spaces)

    @abstractmethod
    def eri(
        self, spaces: str, cuts: Cuts = (ALL, ALL, ALL, ALL), dtype: DTypeLike = float
    ) -> Array:
        """(pq|rs), with each index over its cut of its space.

        Each pair names its spaces in the order c, a, v. Four virtuals come from `panels`.
        """

    def factor(self, spaces: str, dtype: DTypeLike = float) -> Stored:
        """L[Q, p, q] in (pq|rs) = sum_Q L[Q,p,q] L[Q,r,s], for integrals that have a `naux`.

        It is in `dtype` only if there is room for the copy.
        """
        raise TypeError("Exact integrals have no factors.")

    def fields(self, densities: Array) -> Array:
        """J - K/2 of symmetric [k, p, q] over all three spaces, for integrals with no `naux`."""
        raise TypeError("Fitted integrals give their factors instead.")

    @abstractmethod
    def rotated(self, rotations: Mapping[str, Array]) -> "Integrals":
        """The integrals over fewer orbitals, given as [present, new] for each space."""

    def _orbitals(self, rotations: Mapping[str, Array]) -> dict[str, Array]:
        return {space: mo @ rotations[space] for space, mo in self.orbitals.items()}

    @abstractmethod
    def panels(self, dtype: DTypeLike) -> Iterator[Array]:
        """For each virtual a in turn, (ac|bd) as [c, bd] with c <= a and d <= b <= a."""


def triangle(n: int) -> int:
    return n * (n + 1) // 2

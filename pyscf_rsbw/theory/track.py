"""One state's search in the summed series."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.theory.partition import Solution
from pyscf_rsbw.theory.space import Space


@dataclass
class Track:
    """The solver keeps the fields after `tolerance` up to date."""

    space: Space
    w: Array  # <k|H|Psi_i>, and zero on Psi_i
    symmetry: Hashable = 0  # only states of one symmetry can land on the same solution
    spacing: float = 1.0  # distance to the nearest state outside P
    e_second: float | None = None  # with it, the search starts by way of third order
    sweeps: bool = False  # whether H answers a `Sweep`
    tolerance: float | None = None  # of its energy, in place of `conv_tol`
    third: Solution | None = None
    vector: Array | None = None  # the latest normalised psi; a guess if set beforehand
    energy: float = np.nan
    residual: float = np.inf
    cycle: int = 0
    passed_over: float = 0.0  # weight of Psi_i in lower solutions that no model function claims
    taken: list[Array] = field(default_factory=list)  # solutions that other states keep
    shifts: Array = field(default_factory=lambda: np.zeros(0))  # by class

    @property
    def solution(self) -> Array:
        """The latest psi, once there is one."""
        assert self.vector is not None
        return self.vector

"""Lists of poles: sum_k residues[k] / (E - positions[k])."""

import numpy as np

from pyscf_rsbw.linalg import Array, slices

TERMS = 8
PIECE = 8192
"""So many poles stay in the fastest cache through all terms."""


class Expansion:
    """The Taylor series of sum w^2 / gap about an energy below all its poles."""

    def __init__(self, energy: float, w: Array, gaps: Array, lowest: float) -> None:
        self._energy, self._distance = energy, lowest - energy
        self._moments = np.zeros(TERMS)  # sum w^2 / gap^k, from k = 1
        for part in slices(len(w), PIECE):
            lower, inverse, moments = w[part], 1 / gaps[part], []
            for _ in range(TERMS // 2):
                upper = lower * inverse
                moments += [lower.dot(upper), upper.dot(upper)]
                lower = upper
            self._moments += moments

    def covers(self, energy: float) -> bool:
        """Whether the terms left out are under 1e-10 of the sum."""
        step = abs(energy - self._energy)
        remainder = 2 * self._moments[-1] * step**TERMS / self._distance
        return bool(step < self._distance / 2 and remainder <= 1e-10 * abs(self._moments[0]))

    def sums(self, energy: float) -> tuple[float, float]:
        """sum w^2 / gap and sum w^2 / gap^2."""
        powers = (self._energy - energy) ** np.arange(TERMS)
        return float(powers @ self._moments), float(
            np.arange(1, TERMS) * powers[:-1] @ self._moments[1:]
        )


class Histogram:
    """Merges nearby poles at their centre of mass, so that a list of any length stays short.

    Bins are `width` wide in asinh(position / scale). Far from zero, the sum keeps a relative
    error under width^2 / 4.
    """

    def __init__(self, lowest: float, highest: float, scale: float, width: float) -> None:
        self._scale, self._width = scale, width
        self._first = np.arcsinh(lowest / scale) - width
        size = int((np.arcsinh(highest / scale) - self._first) / width) + 2
        self._mass, self._moment = np.zeros(size), np.zeros(size)

    def add(self, positions: Array, residues: Array) -> None:
        bins = ((np.arcsinh(positions / self._scale) - self._first) / self._width).astype(np.intp)
        np.add.at(self._mass, bins, residues)
        np.add.at(self._moment, bins, residues * positions)

    def poles(self) -> tuple[Array, Array]:
        """Ascending positions and their residues."""
        filled = self._mass > 1e-20 * self._mass.max()
        return self._moment[filled] / self._mass[filled], self._mass[filled]


def heaviest_root(constant: float, positions: Array, residues: Array) -> float:
    """The solution of E = constant + sum r / (E - p) with the smallest sum r / (E - p)^2.

    One solution lies between each two neighbouring poles. Those two poles alone, and the
    distance from `constant`, bound its norm from below, which leaves few intervals to search.
    """
    total = residues.sum()
    reach = 2 * np.sqrt(total)
    lower = np.r_[min(constant, positions[0]) - reach, positions]
    upper = np.r_[positions, max(constant, positions[-1]) + reach]
    roots = np.cbrt(residues)
    bound = (np.r_[0, roots] + np.r_[roots, 0]) ** 3 / np.maximum(upper - lower, 1e-100) ** 2
    bound = np.maximum(bound, (np.clip(constant, lower, upper) - constant) ** 2 / total)
    best, best_norm = constant, np.inf
    for k in np.argsort(bound):
        if bound[k] >= best_norm:
            break
        low, high = lower[k], upper[k]
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(50):
                energy = (low + high) / 2
                above = energy - constant > residues @ (1 / (energy - positions))
                low, high = (low, energy) if above else (energy, high)
            norm = residues @ (energy - positions) ** -2
        if norm < best_norm:
            best, best_norm = energy, norm
    return float(best)

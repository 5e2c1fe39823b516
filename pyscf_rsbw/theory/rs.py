"""The Rayleigh-Schrödinger step."""

from dataclasses import dataclass

import numpy as np

from pyscf_rsbw.linalg import Array, eigh_resolved
from pyscf_rsbw.theory.partition import ZERO, Amplitude, Partition, State


@dataclass(frozen=True)
class ModelSpace:
    """The effective Hamiltonian, its eigenvalues, and the model functions as columns."""

    partition: Partition
    heff: Array
    e_rs: Array
    functions: Array

    def state(self, index: int) -> State:
        partition = self.partition
        h = self.functions.T @ partition.h @ self.functions
        f_i = self.functions[:, index] ** 2 @ partition.e0
        anchor = h[index, index] - f_i if partition.anchored else 0.0
        return State(index, h, self.e_rs, float(anchor), partition.doubles)

    def largest_amplitudes(self, index: int, count: int = 5) -> list[Amplitude]:
        """The leading terms of t[beta] = sum_alpha Psi_i[alpha] w[alpha, beta] / (f_alpha - d)."""
        found = list(self.partition.doubles.largest)
        for batch in self.partition.perturbers:
            terms = zip(self.functions[:, index], batch.load(), self.partition.e0, strict=True)
            first, *rest = [(u, batch.amplitudes(w, f)) for u, w, f in terms]
            t = first[1]
            t *= first[0]
            for u, amplitudes in rest:
                t += u * amplitudes
            floor = abs(found[-1].value) if len(found) == count else ZERO
            if max(t.max(), -t.min()) > floor:
                above = np.flatnonzero(abs(t) > floor)
                found += [batch.amplitude(t, k) for k in above[np.argsort(-abs(t[above]))[:count]]]
                found = sorted(found, key=lambda amplitude: -abs(amplitude.value))[:count]
        return found


def rs_step(partition: Partition, *, steps: int = 1, labels: Array | None = None) -> ModelSpace:
    """Diagonalise the symmetrised Heff[a,b] = H[a,b] + sum_q H[a,q] H[q,b] / (e[b] - e[q]).

    Each further step takes the model functions and energies of the one before as its H0. The
    operator `labels` picks the functions within a level that stays degenerate.
    """
    size = len(partition.e0)
    e0, basis = partition.e0, np.eye(size)
    labels = np.diag(np.arange(size, dtype=float)) if labels is None else labels
    for step in range(steps):
        dressing = np.zeros((size, size))
        for batch in partition.perturbers:
            w = basis.T @ batch.load() if step else batch.load()
            for b in range(size):
                dressing[:, b] += w @ batch.amplitudes(w[b], e0[b])
        dressing = basis @ (dressing + dressing.T) @ basis.T / 2
        heff = partition.h + dressing + partition.doubles.e22 * np.eye(size)
        e0, basis = eigh_resolved(heff, partition.h, labels, tolerance=ZERO)
    return ModelSpace(partition, heff, e0, basis)

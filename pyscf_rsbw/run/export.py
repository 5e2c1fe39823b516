"""One state's P + Q problem as a dense matrix."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyscf_rsbw.qspace.product.hamiltonian import Hamiltonian
from pyscf_rsbw.reference.frozen import correlated_counts
from pyscf_rsbw.run.job import Job
from pyscf_rsbw.run.outcome import Outcome
from pyscf_rsbw.run.prepare import prepare
from pyscf_rsbw.run.spaces import layouts_of, own_functions, space_of, tilings_of
from pyscf_rsbw.run.two_steps import to_second_order
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.theory.mixing import MIXINGS

MATRIX_LIMIT = 2000
CHANGED = "mc or its integrals have changed since this result was made. Run it again."


class ExportedMatrix(NamedTuple):
    """One state's P + Q problem: `solve_matrix(m.h, m.model_space, e0=m.e0)`."""

    h: Array
    model_space: list[int]
    e0: Array


def _check_size(size: float) -> None:
    if size > MATRIX_LIMIT:
        raise ValueError(
            f"P + Q has at least {size:.0f} functions, and to_matrix() stops at {MATRIX_LIMIT}. "
            'Use a smaller basis, freeze more orbitals, or set qspace="ddci".'
        )


def export(job: Job, outcome: Outcome, state: int) -> ExportedMatrix:
    """H on that state's P + Q, with P in the eigenfunctions of H0, and H0 anchored on the state."""
    if not job.options.contracted:
        raise NotImplementedError("to_matrix() gives the contracted Q. Run with contracted=True.")
    mixing = "screened" if MIXINGS[job.options.mixing].tamed else "series"
    options = replace(job.options, order="all", truncated=False, mixing=mixing, cutoff=None)
    job = replace(job, options=options)
    sizes: Any = outcome.system  # which has all that is read of a host
    ncore, nvir = correlated_counts(job.options.frozen, sizes)
    _check_size((ncore * nvir) ** 2 / 2 if job.options.qspace == "full" else ncore * nvir**2)
    reference = outcome.reference(job.scratch) if outcome.reference else prepare(job)
    targets, k = to_second_order(job, reference), outcome.ranks[state]
    e_rs, before = reference.e_core + np.sort([t.e_rs for t in targets]), outcome.result.e_rs
    if e_rs.shape != before.shape or abs(e_rs - np.sort(before)).max() > 1e-6:
        raise RuntimeError(CHANGED)
    layouts, target = layouts_of(targets, summed=True), targets[k]
    tilings = tilings_of(reference, layouts, [own_functions(targets)[k]], symmetric=False)
    space = space_of(target, tilings[0])
    size, p = len(space.e0), slice(len(target.functions))
    _check_size(size)
    hamiltonian = Hamiltonian(reference, tilings, job.scratch)
    h = np.array([hamiltonian.multiply({0: space.unit(j)})[0] for j in range(size)])
    h[p] = target.functions @ h[p]
    h[:, p] = h[:, p] @ target.functions.T
    e0 = np.where(np.isfinite(space.e0), space.e0 + target.state.anchor, h.diagonal())
    e0[p] = target.block.e0 + target.state.anchor
    origin = reference.e_core + space.constant
    return ExportedMatrix((h + h.T) / 2 + origin * np.eye(size), list(range(p.stop)), e0 + origin)

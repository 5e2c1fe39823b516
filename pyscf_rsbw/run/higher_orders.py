"""The stages after second order: the third, and the summed series."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pyscf_rsbw.qspace.basis.layout import Layout
from pyscf_rsbw.qspace.estimate import KnownVectors
from pyscf_rsbw.qspace.forecast import ITERATIONS, THIRD_ORDER_PRODUCTS, seconds_each
from pyscf_rsbw.qspace.product.hamiltonian import Hamiltonian
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.cepa import near_pole, with_shifts
from pyscf_rsbw.run.job import Job, Target
from pyscf_rsbw.run.prepare import reserve_for_series
from pyscf_rsbw.run.resume import Iterations
from pyscf_rsbw.run.spaces import layouts_of, own_functions, partners, space_of, tilings_of
from pyscf_rsbw.run.states import States, summed_states
from pyscf_rsbw.run.tolerance import Tolerances, degenerate_levels, long_tolerances
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import MB, Stored
from pyscf_rsbw.support.thresholds import (
    LARGEST_SPLIT,
    PART_OF_GAP,
    SINGLE_FIELDS,
    SINGLE_RESIDUAL,
    WORST_CASE,
)
from pyscf_rsbw.theory.partition import DOUBLES, Solution
from pyscf_rsbw.theory.search import residual_target
from pyscf_rsbw.theory.series import series
from pyscf_rsbw.theory.space import coupling, run_together
from pyscf_rsbw.theory.summed import summed
from pyscf_rsbw.theory.track import Track

LONG_VECTOR = 50_000
"""From this length on, arithmetic outweighs overhead: single precision and other shortcuts pay."""


def to_third_order(job: Job, reference: Reference, targets: list[Target]) -> list[Target]:
    hamiltonian, tracks, _ = _start(job, reference, targets)
    solvers = {
        k: series(
            track.space,
            track.w,
            target.solutions[2].energy,
            3,
            job.options.truncated,
            job.iteration,
        )
        for k, (track, target) in enumerate(zip(tracks, targets, strict=True))
    }
    found = run_together(solvers, hamiltonian.multiply, lambda: job.log.step("third order"))
    return _with(targets, 3, [found[k] for k in solvers])


def to_all_orders(
    job: Job, reference: Reference, targets: list[Target]
) -> tuple[list[Target], States | None]:
    """Sum the series, going on from saved iterations if they belong to this job."""
    hamiltonian, tracks, tolerances = _start(job, reference, targets)
    tilings = hamiltonian.tilings[: len(tracks)]
    layouts = [tiling.layout for tiling in tilings]
    if job.options.order == "cepa":
        with_shifts(job, reference, targets, hamiltonian, tracks)
    if tracks[0].sweeps:
        hamiltonian.allow_sweeps()
    e_rs = np.array([target.e_rs for target in targets]) + reference.e_core
    iterations = Iterations(job, reference, tilings, tracks, e_rs)
    iterations.resume()
    logged = [track.cycle for track in tracks]

    def after_round() -> None:
        moved = [k for k, track in enumerate(tracks) if track.cycle > logged[k]]
        if not moved:
            job.log.step("first-order vectors")
            return
        iterations.save_if_due()
        for k in moved:
            track = tracks[k]
            logged[k] = track.cycle
            job.log.note(
                f"iteration {track.cycle:3d}  target {k} (2S = {targets[k].spin})  "
                f"E = {track.energy + reference.e_core:.10f}  residual = {track.residual:.1e}"
            )

    def store(vector: Array) -> Stored:
        return job.scratch.put(vector.astype(hamiltonian.vector_dtype, copy=False))

    try:
        with hamiltonian.on_all_cores():
            solutions, displaced = summed(
                tracks, hamiltonian.multiply, job.iteration, store, after_round, tolerances.gaps
            )
    except (KeyboardInterrupt, SystemExit):
        iterations.save()
        raise
    if not all(solution.converged for solution in solutions):
        iterations.save(interrupted=False)
    if job.options.order == "all":
        targets = _with(targets, 3, [track.third for track in tracks if track.third])
    poles = [near_pole(hamiltonian, k, track) for k, track in enumerate(tracks)]
    hamiltonian.release()
    vectors = [track.solution for track in tracks]
    targets = [
        replace(
            target,
            displaced=k in displaced,
            passed_over=tracks[k].passed_over,
            davidson=tracks[k].space.davidson(tracks[k].w, vectors[k]),
            pole=poles[k],
            cas_part=_cas_part(layouts[k], vectors[k]),
        )
        for k, target in enumerate(_with(targets, job.options.order, solutions))
    ]
    unconverged = WORST_CASE * (tolerances.energies - job.options.conv_tol)
    if job.options.qspace == "full" or unconverged:
        means = dict(_level_means(targets, job.options.order, unconverged))
        targets = [means.get(k, target) for k, target in enumerate(targets)]
    return targets, summed_states(job, reference, layouts, iterations.solutions())


def _start(
    job: Job, reference: Reference, targets: list[Target]
) -> tuple[Hamiltonian, list[Track], Tolerances]:
    summing = job.options.summed
    layouts, cepa = layouts_of(targets, summing), job.options.order == "cepa"
    spacings = [target.block.roots.spacing for target in targets]
    long = max(layout.parts[-1].stop for layout in layouts) > LONG_VECTOR
    tolerances = Tolerances(job.options.conv_tol, job.options.conv_tol)
    if long and summing and (tolerances := long_tolerances(job.options, targets)).gaps is not None:
        job.log.note(
            f"with this cutoff, the series is converged to {tolerances.energies:.0e} Eh, "
            f"and a small gap to {PART_OF_GAP:.0%}"
        )
    functions = own_functions(targets) + (partners(targets) if cepa else [])
    tilings = tilings_of(reference, layouts, functions, symmetric=long)
    exact = (
        not (long and summing and job.options.allows_single) or tolerances.finest < SINGLE_FIELDS
    )
    share = max(tiling.size / tiling.layout.parts[-1].stop for tiling in tilings)
    reserve_for_series(job, reference, KnownVectors(share, not exact))
    spaces = [
        space_of(target, tiling, float if exact else np.float32, h0=not cepa)
        for target, tiling in zip(targets, tilings, strict=False)
    ]
    residual = min(map(partial(residual_target, conv_tol=tolerances.finest), spaces, spacings))
    single = summing and job.options.allows_single and long and residual > SINGLE_RESIDUAL
    dtype: type = np.float32 if single else float
    products = ITERATIONS if summing else THIRD_ORDER_PRODUCTS
    hamiltonian = Hamiltonian(reference, tilings, job.scratch, dtype, job.log.step, products, exact)
    seconds = sum(map(hamiltonian.cost, range(len(targets)))) * seconds_each(dtype)
    added = 2 * sum(len(space.e0) for space in spaces) * np.dtype(hamiltonian.vector_dtype).itemsize
    job.log.note(
        f"expect about {seconds:.1f} s for each iteration and "
        f"{job.scratch.expected:.0f} MB of memory"
        + f"; each adds {added / MB:.0f} MB, on disk once max_memory is reached"
        * summing
    )
    w = run_together(dict(enumerate(map(coupling, spaces))), hamiltonian.multiply)
    tracks = [
        Track(
            spaces[k],
            w.pop(k).astype(hamiltonian.vector_dtype, copy=False),
            (target.spin, tilings[k].irrep),
            spacings[k],
            target.solutions[2].energy,
            sweeps=long,
            tolerance=tolerances.energies,
        )
        for k, target in enumerate(targets)
    ]
    return hamiltonian, tracks, tolerances


def _cas_part(layout: Layout, vector: Array) -> Array:
    part: Array = layout.classes[0].spans[0].vectors @ vector[layout.parts[0]].astype(float)
    return part


def _with(targets: list[Target], order: int | str, solutions: list[Solution]) -> list[Target]:
    return [
        replace(target, solutions={**target.solutions, order: solution})
        for target, solution in zip(targets, solutions, strict=True)
    ]


def _level_means(
    targets: list[Target], order: int | str, unconverged: float
) -> Iterator[tuple[int, Target]]:
    """Give the states of a level that is degenerate by symmetry their mean summed correction.

    A 2h2p class on one state alone is not invariant under rotations within the level. From fourth
    order on, that splits a level such as an atom's D by a small part of the class's energy.
    A series that a cutoff lets stop early may split it by up to `unconverged`.
    """
    limit = LARGEST_SPLIT * abs(targets[0].state.doubles.e22) + unconverged
    for level in degenerate_levels(targets):
        corrections = np.array(
            [targets[k].solutions[order].energy - targets[k].state.start for k in level]
        )
        if (spread := np.ptp(corrections)) < limit:
            for k, change in zip(level, corrections.mean() - corrections, strict=True):
                old = targets[k].solutions[order]
                shares = {**old.shares, DOUBLES: old.shares[DOUBLES] + change}
                new = replace(old, energy=old.energy + change, shares=shares)
                averaged = max(spread - unconverged, 0.0)
                yield k, replace(_with([targets[k]], order, [new])[0], averaged=averaged)

"""Carry a calculation from second order to the third, or to the summed series."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.calculation import Calculation, Target
from pyscf_rsbw.errors import CheckpointError
from pyscf_rsbw.linalg import Array, clusters
from pyscf_rsbw.qspace.hamiltonian import Hamiltonian, Layout
from pyscf_rsbw.qspace.snapshot import restore, snapshot
from pyscf_rsbw.result.checkpoint import Checkpoint, Progress
from pyscf_rsbw.theory.partition import DOUBLES, Iteration, Solution
from pyscf_rsbw.theory.series import series
from pyscf_rsbw.theory.space import Space, coupling, run_together
from pyscf_rsbw.theory.summed import Track, summed

PASSING = Iteration(conv_tol=1e-6, max_cycle=6)
"""Third order on the way to the sum. The step after the last evaluation gains two more digits."""
MATRIX_LIMIT = 2000
SAME_LEVEL, LARGEST_SPLIT = 2e-8, 1e-3


class ExportedMatrix(NamedTuple):
    """One state's P + Q problem: `solve_matrix(m.h, m.model_space, e0=m.e0)`."""

    h: Array
    model_space: list[int]
    e0: Array


def _spaces(calculation: Calculation) -> tuple[list[Layout], list[Space]]:
    found = []
    for block, members in groupby(calculation.targets, key=lambda target: target.block):
        targets = list(members)
        found += block.spaces(targets[0].functions, [target.state for target in targets])
    return [layout for layout, _ in found], [space for _, space in found]


def _keep_degenerate(targets: list[Target]) -> None:
    """Give the states of a level that is degenerate by symmetry their mean summed correction.

    A 2h2p class on one state alone is not invariant under rotations within the level. From fourth
    order on, that splits a level such as an atom's D by a small part of the class's energy.
    """
    targets = sorted(targets, key=lambda target: target.state.start)
    for level in clusters(np.array([target.state.start for target in targets]), SAME_LEVEL):
        members = [targets[k] for k in level]
        corrections = np.array([t.solutions["all"].energy - t.state.start for t in members])
        spread, limit = np.ptp(corrections), LARGEST_SPLIT * abs(members[0].state.doubles.e22)
        if np.ptp([target.e_cas for target in members]) < SAME_LEVEL and spread < limit:
            for target, change in zip(members, corrections.mean() - corrections, strict=True):
                old = target.solutions["all"]
                shares = {**old.shares, DOUBLES: old.shares[DOUBLES] + change}
                target.solutions["all"] = replace(old, energy=old.energy + change, shares=shares)
                target.averaged = spread


class HigherOrders:
    """Adds its solutions to the calculation's targets."""

    def __init__(self, calculation: Calculation) -> None:
        self.calculation, self.log = calculation, calculation.log
        self.targets = calculation.targets
        self.layouts, spaces = _spaces(calculation)
        self.hamiltonian = Hamiltonian(calculation.reference, self.layouts, calculation.scratch)
        self.log.step("set up H times a vector")
        couplings = run_together(dict(enumerate(map(coupling, spaces))), self.hamiltonian.multiply)
        blocks = [target.block.block for target in self.targets]
        self.tracks = [
            Track(space, couplings[k], blocks[k].sector.spin, blocks[k].spacing)
            for k, space in enumerate(spaces)
        ]

    def third(self, iteration: Iteration) -> None:
        truncated = self.calculation.options.truncated
        solvers = {
            k: series(track.space, track.w, target.solutions[2].energy, 3, truncated, iteration)
            for k, (track, target) in enumerate(zip(self.tracks, self.targets, strict=True))
        }
        found = run_together(
            solvers, self.hamiltonian.multiply, lambda: self.log.step("third order")
        )
        for k, solution in found.items():
            self.targets[k].solutions[3] = solution

    def summed(self, checkpoint: Checkpoint | None, progress: Progress | None) -> None:
        calculation = self.calculation
        if progress is None or not self._resume(progress):
            self.third(replace(PASSING, iterate=calculation.options.iterate))
        for target in self.targets:
            if not target.solutions[3].converged:
                target.solutions[3] = replace(target.solutions[3], energy=np.nan)
        logged = [track.cycle for track in self.tracks]

        def after_round() -> None:
            moved = [k for k, track in enumerate(self.tracks) if track.cycle > logged[k]]
            if moved and checkpoint is not None and all(t.vector is not None for t in self.tracks):
                checkpoint.save_progress(self._progress())
            for k in moved:
                track = self.tracks[k]
                logged[k] = track.cycle
                energy = track.energy + calculation.reference.e_core
                self.log.note(
                    f"iteration {track.cycle:3d}  target {k} (2S = {track.block})  "
                    f"E = {energy:.10f}  residual = {track.residual:.1e}"
                )

        solutions, displaced = summed(
            self.tracks,
            self.hamiltonian.multiply,
            calculation.iteration,
            calculation.scratch.put,
            after_round,
        )
        for k, target in enumerate(self.targets):
            target.solutions["all"], target.displaced = solutions[k], k in displaced
            target.passed_over = self.tracks[k].passed_over
        if calculation.options.qspace == "full":
            for _, members in groupby(self.targets, key=lambda target: target.block):
                _keep_degenerate(list(members))

    @property
    def _e_rs(self) -> Array:
        return np.array([t.state.start for t in self.targets]) + self.calculation.reference.e_core

    def _progress(self) -> Progress:
        reference = self.calculation.reference
        return Progress(
            self.calculation.options,
            reference.integrals.orbitals,
            self._e_rs,
            np.array([target.solutions[3].energy for target in self.targets]) + reference.e_core,
            np.array([track.cycle for track in self.tracks]),
            [
                snapshot(layout, track.vector)
                for layout, track in zip(self.layouts, self.tracks, strict=True)
                if track.vector is not None
            ],
        )

    def _resume(self, progress: Progress) -> bool:
        reference, overlap = self.calculation.reference, self.calculation.host.overlap
        try:
            progress.check_options(self.calculation.options)
            overlaps = progress.overlaps(reference.integrals.orbitals, overlap, self._e_rs)
        except CheckpointError:
            if progress.interrupted:
                raise
            return False
        for k, track in enumerate(self.tracks):
            track.vector = restore(self.layouts[k], progress.vectors[k], overlaps)
            track.cycle = int(progress.cycles[k])
            third = progress.e_third[k] - reference.e_core
            self.targets[k].solutions[3] = Solution(third, {}, 0.0, 0.0, True)
        progress.vectors.clear()
        self.log.note(f"resuming after iteration {progress.cycles.max()}")
        return True


def check_matrix_size(size: float) -> None:
    if size > MATRIX_LIMIT:
        raise ValueError(
            f"P + Q has at least {size:.0f} functions, and to_matrix() stops at {MATRIX_LIMIT}. "
            'Use a smaller basis, freeze more orbitals, or set qspace="ddci".'
        )


def export(calculation: Calculation, k: int) -> ExportedMatrix:
    """H on target k's P + Q, with P in the eigenfunctions of H0, and H0 anchored on that state."""
    layouts, spaces = _spaces(calculation)
    space, target = spaces[k], calculation.targets[k]
    size, p = len(space.e0), slice(len(target.functions))
    check_matrix_size(size)
    hamiltonian = Hamiltonian(calculation.reference, [layouts[k]], calculation.scratch)
    h = np.array([hamiltonian.multiply({0: space.unit(j)})[0] for j in range(size)])
    h[p] = target.functions @ h[p]
    h[:, p] = h[:, p] @ target.functions.T
    e0 = np.where(np.isfinite(space.e0), space.e0 + target.state.anchor, h.diagonal())
    e0[p] = target.block.e0 + target.state.anchor
    origin = calculation.reference.e_core + space.constant
    return ExportedMatrix((h + h.T) / 2 + origin * np.eye(size), list(range(p.stop)), e0 + origin)

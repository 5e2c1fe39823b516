"""Save the iterations of a summed series, and go on from them."""

from collections.abc import Iterator, Sequence
from time import perf_counter

import numpy as np

from pyscf_rsbw.errors import CheckpointError
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.correlated.snapshot import restore, snapshot
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.job import Job
from pyscf_rsbw.storage.checkpoint import Checkpoint
from pyscf_rsbw.storage.progress import Progress
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.theory.track import Track

SAVING_SHARE = 0.025
"""Iterations are saved as often as this part of the run's time allows."""


def saved_progress(checkpoint: Checkpoint | None, options: Options) -> Progress | None:
    """Refuses other options than an interrupted run's before any work is done."""
    progress = checkpoint.progress() if checkpoint and options.summed else None
    if progress is not None and progress.interrupted:
        progress.check_options(options)
    return progress


class Iterations:
    """The tracks of one summed series, on their way from and to a checkpoint."""

    def __init__(
        self,
        job: Job,
        reference: Reference,
        tilings: Sequence[Tiling],
        tracks: list[Track],
        e_rs: Array,
    ) -> None:
        self.job, self.orbitals, self.e_rs = job, reference.integrals.orbitals, e_rs
        self.tilings, self.tracks = tilings, tracks
        self._spent = 0.0

    def resume(self) -> None:
        """Put the saved vectors on the tracks, if they belong to this job."""
        job = self.job
        if (progress := job.progress) is None:
            return
        try:
            progress.check_options(job.options)
            overlaps = progress.overlaps(self.orbitals, job.host.overlap, self.e_rs)
        except CheckpointError:
            if progress.interrupted:
                raise
        else:
            each = zip(self.tracks, self.tilings, progress.vectors, progress.cycles, strict=True)
            for track, tiling, saved, cycle in each:
                track.vector = tiling.short(restore(tiling.layout, saved, overlaps))
                track.cycle = int(cycle)
            job.log.note(f"resuming after iteration {progress.cycles.max()}")
        for saved in progress.vectors:
            saved.clear()

    def solutions(self) -> Iterator[Array]:
        """Each track's latest vector, in the order of its layout."""
        return map(Tiling.whole, self.tilings, (track.solution for track in self.tracks))

    def __iter__(self) -> Iterator[dict[str, Array]]:
        """The snapshots, which are made one at a time to spare memory."""
        return map(snapshot, (tiling.layout for tiling in self.tilings), self.solutions())

    def save_if_due(self) -> None:
        if self._spent <= SAVING_SHARE * self.job.log.elapsed:
            self.save()

    def save(self, interrupted: bool = True) -> None:
        start, checkpoint = perf_counter(), self.job.checkpoint
        if checkpoint is None or any(track.vector is None for track in self.tracks):
            return
        cycles = np.array([track.cycle for track in self.tracks])
        checkpoint.save_progress(
            Progress(self.job.options, self.orbitals, self.e_rs, cycles, self, interrupted)
        )
        self._spent += perf_counter() - start

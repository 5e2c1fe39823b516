"""The first stage: check that the job fits in memory, and build its reference."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.qspace.estimate import (
    BlockSize,
    KnownVectors,
    series_memory,
    ways_to_shrink,
    working_memory,
)
from pyscf_rsbw.qspace.forecast import multiplications, seconds_each
from pyscf_rsbw.reference.build import Reference, Shape, build_reference
from pyscf_rsbw.reference.frozen import correlated_counts
from pyscf_rsbw.reference.spin_states import others_for
from pyscf_rsbw.run.job import Job
from pyscf_rsbw.support.checks import as_tuple
from pyscf_rsbw.support.linalg import Array

SHORT_JOB, SLOWER = 1e10, 2.0
"""Multiplications that need no forecast, and how much slower than one large product a job runs."""
SPINS = 3
"""The lowest states seldom have more spins than this in like numbers."""


def prepare(job: Job) -> Reference:
    host, options = job.host, job.options
    host.examine(job.with_df)
    counts = correlated_counts(options.frozen, host)
    first = partial(reserve if options.cutoff is None else _before_cutoff, job)
    # Before the targets are known: the least that they can need, and half the rest to spend.
    first(counts, [_least_shape(job)], share=0.5)
    reference = build_reference(host, options, job.with_df, job.scratch, job.log, first)
    job.log.step("found the targets, the canonical orbitals and their integrals")
    return reference


def _least_shape(job: Job) -> Shape:
    """The largest block of P has at least its share of the targets."""
    host, options = job.host, job.options
    sector, count = host.states[0].sector, options.nstates or 1
    asked = [s for s in as_tuple(options.spin) if isinstance(s, int)]
    if asked and (highest := sector.shifted(0, max(asked) - sector.spin)).multiplets:
        sector = highest
    if (options.nstates, options.spin, options.wfnsym) == (None, None, None):
        count = len(host.states)
    spins = len(asked) or (1 if host.fixed_spin is not None else SPINS)
    count = min(-(-count // spins), max(sector.multiplets, 1))
    return sector, sector.multiplets if options.pspace == "cas" else count, count


def _most_symmetric(job: Job) -> Array:
    """Stands in for the labels of the active orbitals, until they are known."""
    return np.arange(job.host.ncas) % 8


def _irreps(job: Job, labels: Array | None) -> int:
    """A guess from the point group and the active orbitals. More than four gain little."""
    mol = job.host.mol
    named = len(mol.irrep_id or [0]) if mol.symmetry else 1
    return min(max(named, 1 if labels is None else len(set(labels))), 4)


def reserve(
    job: Job,
    counts: Sequence[int],
    shapes: list[Shape],
    labels: Array | None = None,
    share: float = 1.0,
    generators: Mapping[Sector, Array] | None = None,
    later: Sequence[BlockSize] = (),
    built: bool = False,
) -> None:
    """Set aside the working memory for so many core and virtual orbitals, or refuse the job.

    A long job is announced, with the work on `later` blocks. `labels` are those of the active
    orbitals, once they are known. Spans that are `built` are in memory already.
    """
    sizes = _sizes(job, counts, shapes, labels, generators)
    # Fock matrices, and the least that a transformation of integrals holds.
    nao, fitted = len(job.host.mo_coeff), job.with_df is not None or job.host.fitted
    matrices = 8 * (30 * nao**2 + (0 if fitted else nao**3))
    cure = ways_to_shrink(job.options)
    job.scratch.reserve(working_memory(sizes, built) + matrices, "This calculation", cure, share)
    work = multiplications(sizes, 3 * nao, _irreps(job, labels))
    if later:
        work = max(work, multiplications(later, 3 * nao, _irreps(job, labels)))
    if work > SHORT_JOB:
        job.log.forecast(SLOWER * work * seconds_each())


def reserve_for_series(job: Job, reference: Reference, known: KnownVectors) -> None:
    """The spans are in memory by now, and what it took to build them is free for H's terms."""
    shapes, counts = [roots.shape for roots in reference.roots], reference.orbitals.shape("cv")
    sizes = _sizes(job, counts, shapes, reference.hamiltonian.labels, reference.generators)
    sizes = [replace(size, known=known) for size in sizes]
    job.scratch.reserve(series_memory(sizes), "This calculation", ways_to_shrink(job.options))


def _sizes(
    job: Job,
    counts: Sequence[int],
    shapes: list[Shape],
    labels: Array | None,
    generators: Mapping[Sector, Array] | None,
) -> list[BlockSize]:
    return [
        BlockSize(
            *shape,
            counts[0],
            counts[1],
            job.options,
            {s: v.shape[1] for s, v in others_for(shape[0], generators or {}).items()},
            _most_symmetric(job) if labels is None else labels,
        )
        for shape in shapes
    ]


def _before_cutoff(
    job: Job,
    counts: Sequence[int],
    shapes: list[Shape],
    labels: Array | None = None,
    share: float = 1.0,
) -> None:
    """Only second order sees all orbitals, but no cutoff shrinks what the active space costs."""
    valence = correlated_counts("auto", job.host)[0]  # a cutoff may drop every inner shell
    least = min(counts[0], valence, 1), min(counts[1], 1)
    symmetry = _most_symmetric(job) if labels is None else labels
    later = [BlockSize(*shape, *least, job.options, {}, symmetry) for shape in shapes]
    cure = "set order=2, use a smaller active space, or ask for fewer states"
    job.scratch.require(working_memory(later), "Whatever the cutoff, this active space", cure)
    options = replace(job.options, order=2, truncated=False, cutoff=None)
    reserve(replace(job, options=options), counts, shapes, labels, share, later=later)

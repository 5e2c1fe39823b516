"""The stage that every run has: the Q space, the RS step and the BW step at second order."""

from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np

from pyscf_rsbw.qspace.block import SpinBlock, spin_block
from pyscf_rsbw.qspace.coupling.couplings import fewer_perturbers
from pyscf_rsbw.qspace.coupling.doubles import doubles
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.job import Job, Target
from pyscf_rsbw.support.linalg import best_match
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.support.thresholds import COUPLED
from pyscf_rsbw.theory.intruders import amplitudes, left_out
from pyscf_rsbw.theory.mixing import MIXINGS, Mixing
from pyscf_rsbw.theory.partition import Doubles, Partition, Perturbers
from pyscf_rsbw.theory.rs import ModelSpace

SPAN_COST = 20_000
"""In multiplications, the least that the spans cost for each element of P's vectors."""


def to_second_order(job: Job, reference: Reference) -> list[Target]:
    """The targets, grouped by ascending spin."""
    build = partial(spin_block, reference, options=job.options, scratch=job.scratch, log=job.log)
    work = SPAN_COST * sum(roots.canonical.size for roots in reference.roots)
    blocks = each(build, reference.roots, work, job.scratch.workers())
    return solve_blocks(job, reference, blocks)


def solve_blocks(job: Job, reference: Reference, blocks: list[SpinBlock]) -> list[Target]:
    """The RS and BW steps on blocks that have their spans."""
    treatment: Literal["shifted", "bare", "constant"] = "constant"
    if job.options.qspace == "full":
        treatment = "shifted" if job.options.size_intensive else "bare"
    shared = doubles(
        reference, treatment, job.scratch, lambda done: job.log.step(f"2h2p class: {done:.0%}")
    )
    found = partitions(job, reference, blocks, shared)
    targets = [target for block in blocks for target in _targets(job, block, found.pop(0))]
    job.log.step("second order done")
    return targets


def partitions(
    job: Job, reference: Reference, blocks: list[SpinBlock], shared: Doubles
) -> list[Partition]:
    """Each block's P with its couplings to Q."""
    couplings: list[list[Perturbers]] = [[] for _ in blocks]
    for kind in blocks[0].classes:
        classes = [(block.classes[kind], block.model) for block in blocks]
        found = fewer_perturbers(reference, classes, job.scratch)
        for known, new in zip(couplings, found, strict=True):
            known += new
    return [
        block.partition(batches, shared) for block, batches in zip(blocks, couplings, strict=True)
    ]


def solved(job: Job, block: SpinBlock, partition: Partition) -> tuple[Mixing, list[int]]:
    """The block at second order, with the model function of each reported root."""
    mixing = MIXINGS[job.options.mixing](partition, block.labels, job.iteration)
    return mixing, _continued(block, mixing.model)


def _continued(block: SpinBlock, model: ModelSpace) -> list[int]:
    """In a P wider than the targets, each goes on as the model function most like it."""
    return best_match((block.rotation @ model.functions)[block.roots.reported]).tolist()


def _targets(job: Job, block: SpinBlock, partition: Partition) -> Iterator[Target]:
    options, roots = job.options, block.roots
    mixing, indices = solved(job, block, partition)
    model, plain_indices = mixing.model, _continued(block, mixing.plain)
    entering = amplitudes(mixing, indices)
    of_rs_step = [] if mixing.tamed else model.largest_amplitudes(indices)
    heff = block.rotation @ model.heff @ block.rotation.T  # over the CAS roots
    for k, (index, root) in enumerate(zip(indices, roots.reported, strict=True)):
        # The plain RS amplitudes reach the energy by turning Psi_i, or through E^RS in the gaps.
        turned = abs(np.delete(heff[root], root)).max(initial=0.0) > COUPLED
        suspects = of_rs_step[k][:1] if of_rs_step and (turned or not options.iterate) else []
        if (suspect := entering[k].suspect) and not options.summed:
            suspects = [*suspects, suspect]
        yield Target(
            block=block,
            functions=model.functions,
            state=model.state(index),
            driver=mixing.driver(index),
            resolvent=mixing.resolvent(index),
            e_cas=roots.energies[root],
            e_rs=mixing.plain.e_rs[plain_indices[k]],
            irrep=roots.irreps[k],
            amplitudes=of_rs_step[k] if of_rs_step else entering[k].largest,
            suspects=suspects,
            left_out=left_out(mixing, index),
            solutions={2: mixing.solution(index)},
        )

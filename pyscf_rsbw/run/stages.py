"""Run a molecule to the order asked for."""

from collections.abc import Callable
from dataclasses import replace

from pyscf_rsbw.qspace.block import SpinBlock, spin_block
from pyscf_rsbw.reference.spin_states import others_for
from pyscf_rsbw.run.higher_orders import to_all_orders, to_third_order
from pyscf_rsbw.run.job import Job, Target, blocks_of
from pyscf_rsbw.run.outcome import Outcome, collect
from pyscf_rsbw.run.prepare import prepare, reserve
from pyscf_rsbw.run.states import States, second_order_states
from pyscf_rsbw.run.truncation import truncate, with_remainder
from pyscf_rsbw.run.two_steps import solve_blocks, to_second_order


def run(job: Job) -> Outcome:
    if job.checkpoint is not None:
        job.checkpoint.start()
    try:
        return _stages(job)
    except ValueError:
        if job.checkpoint is not None:
            job.checkpoint.withdraw()
        raise


def _stages(job: Job) -> Outcome:
    options, reference = job.options, prepare(job)
    targets = to_second_order(job, reference)
    if options.order == 2:
        return collect(job, reference, targets, second_order_states(job, reference, targets))

    whole, shapes = [], [roots.shape for roots in reference.roots]
    if options.cutoff is not None:
        reference = truncate(job, reference, targets, options.cutoff)
        whole = targets = _with_blocks(targets, lambda block: block.in_orbitals_of(reference))
    if whole or reference.generators:
        counts, labels = reference.orbitals.shape("cv"), reference.hamiltonian.labels
        generators = reference.generators
        reserve(job, counts, shapes, labels, generators=generators, built=not generators)
    if whole:
        targets = solve_blocks(job, reference, blocks_of(targets))
    if reference.generators:
        targets = _with_blocks(targets, lambda block: _invariant(job, block))
    states: States | None = None
    if options.order == 3:
        targets = to_third_order(job, reference, targets)
    else:
        targets, states = to_all_orders(job, reference, targets)
    if whole:
        targets = list(map(with_remainder, targets, whole))
    return collect(job, reference, targets, states)


def _with_blocks(targets: list[Target], change: Callable[[SpinBlock], SpinBlock]) -> list[Target]:
    blocks = {block: change(block) for block in blocks_of(targets)}
    return [replace(target, block=blocks[target.block]) for target in targets]


def _invariant(job: Job, block: SpinBlock) -> SpinBlock:
    """The same P, with Q contracted on the spin states of every total spin."""
    others = others_for(block.roots.sector, block.reference.generators)
    return spin_block(
        block.reference, block.roots, job.options, job.scratch, job.log, others=others
    )

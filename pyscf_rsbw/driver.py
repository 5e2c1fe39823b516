"""Run a molecule to the order asked for, and collect the result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscf_rsbw.calculation import Calculation
from pyscf_rsbw.errors import Doubt
from pyscf_rsbw.higher_orders import HigherOrders
from pyscf_rsbw.linalg import Array
from pyscf_rsbw.log import Log
from pyscf_rsbw.memory import Scratch
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.classes import LABELS
from pyscf_rsbw.reference.host import Host
from pyscf_rsbw.result.checkpoint import Checkpoint
from pyscf_rsbw.result.diagnostics import Evidence, doubts
from pyscf_rsbw.result.flags import Flags
from pyscf_rsbw.result.properties import ModelFunction, transition_dipoles
from pyscf_rsbw.result.result import Result
from pyscf_rsbw.theory.partition import MODEL


@dataclass(frozen=True)
class Outcome:
    """A result, with what only the run that made it has. Lists follow the result's states."""

    result: Result
    doubts: list[Doubt]
    functions: list[ModelFunction]
    ranks: list[int]  # each state's position among the calculation's targets


def run(
    host: Host,
    options: Options,
    with_df: Any,
    max_memory: float,
    log: Log,
    checkpoint: Checkpoint | None,
    resume: bool,
) -> Outcome:
    """`checkpoint` receives the iterations of order="all"."""
    progress = checkpoint.progress() if checkpoint and resume and options.order == "all" else None
    if progress is not None and progress.interrupted:
        progress.check_options(options)
    with Scratch(max_memory) as scratch:
        calculation = Calculation(host, options, with_df, scratch, log)
        if options.order == 3:
            HigherOrders(calculation).third(calculation.iteration)
        elif options.order == "all":
            HigherOrders(calculation).summed(checkpoint, progress)
        return _collect(calculation)


def _collect(calculation: Calculation) -> Outcome:
    options, host, e_core = calculation.options, calculation.host, calculation.reference.e_core
    ranks = np.argsort(
        [t.solutions[options.order].energy for t in calculation.targets], kind="stable"
    )
    targets = [calculation.targets[k] for k in ranks]
    final = [target.solutions[options.order] for target in targets]

    e_cas = np.array([target.e_cas for target in targets])
    e_orders: dict[int | str, Array] = {
        "cas": e_core + e_cas,
        "rs": e_core + np.array([target.state.start for target in targets]),
    }
    for order in targets[0].solutions:
        e_orders[order] = e_core + np.array([target.solutions[order].energy for target in targets])
    e_classes = {label: np.array([s.shares.get(label, 0.0) for s in final]) for label in LABELS}
    e_classes[MODEL] += [target.state.h_ii for target in targets] - e_cas

    functions = [target.model_function for target in targets]
    positions = host.dipoles(host.mo_coeff[:, host.ncore : host.ncore + host.ncas])
    result = Result(
        options=options,
        e_tot=e_orders[options.order].copy(),
        e_cas=e_orders["cas"].copy(),
        e_rs=e_orders["rs"].copy(),
        spins=np.array([function.sector.spin for function in functions]),
        irreps=[target.irrep for target in targets],
        reference_weights=np.array([solution.weight for solution in final]),
        converged=Flags(solution.converged for solution in final),
        e_classes=e_classes,
        e_orders=e_orders,
        configurations=[function.configurations() for function in functions],
        amplitudes=[target.amplitudes for target in targets],
        dipoles=None if positions is None else transition_dipoles(functions, positions),
        warnings=[],
    )
    evidence = [
        Evidence(
            target.solutions[2],
            solution,
            len(target.functions) > 1,
            target.displaced,
            target.passed_over,
            target.averaged,
        )
        for target, solution in zip(targets, final, strict=True)
    ]
    found = [*host.doubts, *doubts(result, evidence)]
    result = replace(result, warnings=[message for message, _ in found])
    return Outcome(result, found, functions, ranks.tolist())

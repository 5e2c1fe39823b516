"""One molecular calculation up to second order: reference, Q space, RS step, BW step."""

from dataclasses import dataclass, field
from typing import Any, Literal

from pyscf_rsbw.linalg import Array, best_match
from pyscf_rsbw.log import Log
from pyscf_rsbw.memory import Scratch
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.block import SpinBlock
from pyscf_rsbw.qspace.classes import CONTRACTED
from pyscf_rsbw.qspace.couplings import perturbers
from pyscf_rsbw.qspace.doubles import doubles
from pyscf_rsbw.qspace.estimate import BlockSize, ways_to_shrink, working_memory
from pyscf_rsbw.reference.build import Shape, build_reference
from pyscf_rsbw.reference.host import Host
from pyscf_rsbw.reference.orbitals import correlated_counts
from pyscf_rsbw.reference.spectrum import DEGENERATE
from pyscf_rsbw.result.properties import ModelFunction
from pyscf_rsbw.theory.partition import Amplitude, Iteration, Solution, State
from pyscf_rsbw.theory.rs import rs_step
from pyscf_rsbw.theory.second_order import second_order


@dataclass
class Target:
    """One reported state on its way through the orders."""

    block: SpinBlock
    functions: Array  # all model functions of the block, [alpha, i]
    state: State
    e_cas: float
    irrep: str
    amplitudes: list[Amplitude]
    solutions: dict[int | str, Solution] = field(default_factory=dict)
    displaced: bool = False
    passed_over: float = 0.0
    averaged: float = 0.0

    @property
    def model_function(self) -> ModelFunction:
        roots, state = self.block.block, self.state
        level = abs(state.e_rs - state.start) < DEGENERATE
        vectors = roots.original @ (self.block.rotation @ self.functions[:, level])
        return ModelFunction(roots.sector, vectors[:, level[: state.index].sum()].copy(), vectors)


class Calculation:
    """Creating one runs it to second order. `targets` are grouped by spin."""

    def __init__(
        self, host: Host, options: Options, with_df: Any, scratch: Scratch, log: Log
    ) -> None:
        self.host, self.options, self.scratch, self.log = host, options, scratch, log
        self.iteration = Iteration(options.iterate, options.conv_tol, options.max_cycle)
        self._fitted = with_df is not None or host.fitted
        self._outer = correlated_counts(options.frozen, host)

        # Before the targets are known, the least that they can need.
        sector = host.states[0].sector
        nmodel = sector.multiplets if options.pspace == "cas" else 1
        self._reserve([(sector, nmodel, min(options.nstates or 1, sector.size))])
        scratch.budget /= 2
        self.reference = build_reference(host, options, with_df, scratch, log, self._reserve)
        log.step("found the targets, the canonical orbitals and their integrals")
        self.targets = self._second_order()

    def _reserve(self, blocks: list[Shape]) -> None:
        sizes = [BlockSize(*block, *self._outer, self.options) for block in blocks]
        # Fock matrices, and the least that a transformation of integrals holds.
        nao = len(self.host.mo_coeff)
        matrices = 8 * (30 * nao**2 + (0 if self._fitted else nao**3))
        cure = ways_to_shrink(self.options)
        self.scratch.reserve(working_memory(sizes) + matrices, "This calculation", cure)

    def _second_order(self) -> list[Target]:
        reference, options, scratch = self.reference, self.options, self.scratch
        blocks = [SpinBlock(reference, block, options, scratch) for block in reference.blocks]
        for kind in CONTRACTED:
            if kind.exists(*self._outer):
                classes = []
                for block in blocks:
                    classes.append((block.add(kind), block.model))
                    self.log.step(f"built the {kind.label} span for 2S = {block.block.sector.spin}")
                for block, found in zip(
                    blocks, perturbers(reference, classes, scratch), strict=True
                ):
                    block.perturbers += found
        treatment: Literal["shifted", "bare", "constant"] = "constant"
        if options.qspace == "full":
            treatment = "shifted" if options.size_intensive else "bare"
        shared = doubles(
            reference, treatment, scratch, lambda x: self.log.step(f"2h2p class: {x:.0%}")
        )

        targets = []
        for block in blocks:
            model = rs_step(block.partition(shared), labels=block.labels)
            # In a P wider than the targets, each goes on as the model function most like it.
            roots = block.block
            indices = best_match((block.rotation @ model.functions)[roots.reported])
            for index, root, irrep in zip(indices, roots.reported, roots.irreps, strict=True):
                amplitudes = model.largest_amplitudes(index)
                target = Target(
                    block,
                    model.functions,
                    model.state(index),
                    roots.energies[root],
                    irrep,
                    amplitudes,
                )
                target.solutions[2] = second_order(
                    model, index, self.iteration, exact_mixing=options.mixing == "exact"
                )
                targets.append(target)
            block.perturbers.clear()
        self.log.step("second order done")
        return targets

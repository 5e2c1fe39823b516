"""One spin's P with its Q space, in the forms that the RS and BW steps take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.labels import adapted, kept_by
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix
from pyscf_rsbw.qspace.basis.builder import SpanBuilder
from pyscf_rsbw.qspace.basis.cas import whole_cas
from pyscf_rsbw.qspace.basis.classes import (
    CAS,
    CONTRACTED,
    SPIN_FREE_DOUBLES,
    ExcitationClass,
    Kind,
)
from pyscf_rsbw.qspace.basis.layout import Layout
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.coupling.uncontracted import distant_poles
from pyscf_rsbw.reference.build import ModelRoots, Reference
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.log import Log
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory.distant import Interpolation, Poles
from pyscf_rsbw.theory.partition import Doubles, Partition, Perturbers, State

ACTIVE_H0: dict[str, Callable[[Reference], Array | ActiveHamiltonian]] = {
    "mp": lambda reference: reference.orbitals.energies["a"],
    "dyall": lambda reference: reference.hamiltonian,
}
"""The active part of each H0, in the canonical orbitals: orbital energies, or a Hamiltonian."""


@dataclass(frozen=True, eq=False)
class SpinBlock:
    """P in the eigenfunctions alpha of H0, with the contracted classes that it generates."""

    reference: Reference
    roots: ModelRoots
    rotation: Array  # [CAS root, alpha]
    e0: Array  # f_alpha
    classes: dict[Kind, ExcitationClass]
    symmetries: Array  # the label of each alpha
    distant: Sequence[Poles] = ()  # with no contraction, for what the classes leave out

    def alone(self, kind: Kind, span: Span) -> ExcitationClass:
        """A class on one span, whose holes and particles form a singlet."""
        return ExcitationClass(kind, [span], self.roots.sector.spin, self.reference.orbitals, 0)

    def in_orbitals_of(self, reference: Reference) -> "SpinBlock":
        """The same spans, with other core and virtual orbitals."""
        orbitals, spin = reference.orbitals, self.roots.sector.spin
        classes = {
            kind: ExcitationClass(kind, member.spans, spin, orbitals, member.max_spin)
            for kind, member in self.classes.items()
            if kind.exists(*orbitals.shape("cv"))
        }
        return replace(self, reference=reference, classes=classes)

    @cached_property
    def model(self) -> ExcitationClass:
        """P as a class with no holes or particles."""
        return self.alone(CAS, Span(self.roots.sector, self.e0, {}))

    def partition(self, perturbers: Sequence[Perturbers], doubles: Doubles) -> Partition:
        h = self.rotation.T * self.roots.energies @ self.rotation
        return Partition(h, self.e0, perturbers, doubles, True, self.symmetries, self.distant)

    @property
    def labels(self) -> Array:
        """An operator on P whose eigenvectors are the CAS roots."""
        return self.rotation.T * np.arange(len(self.e0)) @ self.rotation

    def layouts(self, functions: Array, states: Sequence[State], summed: bool) -> list[Layout]:
        """P + Q for each state, given the model functions [alpha, i].

        For the `summed` series, the CAS states outside P belong to Q.
        """
        sector, vectors = self.roots.sector, self.roots.canonical @ (self.rotation @ functions)
        hamiltonian = self.reference.hamiltonian
        if summed:
            span = whole_cas(sector, vectors, hamiltonian)
        else:
            span = Span(sector, states[0].e_rs, {}).explicit(BlockMatrix.of(vectors), hamiltonian)
        shared, layouts = [self.alone(CAS, span), *(m for m in self.classes.values() if m.size)], []
        for state in states:
            classes = list(shared)
            if state.doubles.treatment != "constant":
                f_i = np.array([state.h_ii - state.anchor])
                own = BlockMatrix.of(vectors[:, [state.index]])
                psi = Span(sector, f_i, {}).explicit(own, hamiltonian)
                classes += [m for m in [self.alone(SPIN_FREE_DOUBLES, psi)] if m.size]
            layouts.append(Layout(classes))
        return layouts


def spin_block(
    reference: Reference,
    roots: ModelRoots,
    options: Options,
    scratch: Scratch,
    log: Log,
    vectors: bool = False,
    others: Mapping[Sector, Array] | None = None,
    reversible: bool = False,
) -> SpinBlock:
    """Diagonalise H0 in P, and build the span of each class.

    Above second order the spans have their CI vectors and the active Hamiltonian; at second order
    they have the former if `vectors` asks for them. `others` generate the spans along with P.
    A `reversible` block keeps what the adjoints of its spans need.
    """
    sector, orbitals = roots.sector, reference.orbitals
    h0 = ACTIVE_H0[options.h0](reference)
    labels, others = reference.hamiltonian.labels, others or {}
    for generating in ((sector, roots.canonical), *others.items()):
        labels = kept_by(*generating, labels)
    if h0 is reference.hamiltonian:
        matrix = np.diag(roots.energies)
    elif isinstance(h0, ActiveHamiltonian):
        matrix = roots.canonical.T @ h0.apply(sector, roots.canonical)
    else:
        matrix = roots.canonical.T * sector.diagonal(h0) @ roots.canonical
    e0, rotation, model = adapted(sector, roots.canonical, labels, matrix)
    further = [adapted(s, v, labels, np.eye(v.shape[1]))[2] for s, v in others.items()]
    builder = SpanBuilder([model, *further], labels, h0, scratch, log, options.allows_single)
    # Holes and particles coupled to a quartet do not meet P, so they first count at order 4.
    max_spin = 3 if options.summed else 2
    block, distant = SpinBlock(reference, roots, rotation, e0, {}, model.labels), []
    for kind in (kind for kind in CONTRACTED if kind.exists(*orbitals.shape("cv"))):
        strings, spins = kind.strings, kind.spins(sector.spin)
        member = partial(
            ExcitationClass, kind, spin=sector.spin, orbitals=orbitals, max_spin=max_spin
        )
        if options.contracted:
            spans = builder.spans(strings, spins, vectors or options.order != 2, reversible)
        elif vectors or reversible:
            spans = builder.sectors(strings, spins, vectors)
        else:
            edge = Interpolation.above(e0).edge - kind.least_energy(orbitals)
            spans = builder.determinants(strings, spins, edge)
            wait = partial(log.wait, f"summing the {kind.label} class for 2S = {sector.spin}")
            distant += distant_poles(reference, member(spans), block.model, wait)
            spans = [replace(span, generators=None, left_out=None) for span in spans]
        if options.order != 2:
            spans = [span.explicit(span.vectors, reference.hamiltonian) for span in spans]
        block.classes[kind] = member(spans)
        log.step(f"built the {kind.label} span for 2S = {sector.spin}")
    return replace(block, distant=distant)

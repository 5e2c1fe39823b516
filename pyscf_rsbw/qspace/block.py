"""One spin's P with its Q space, in the forms that the RS and BW steps take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.labels import adapted, kept_by
from pyscf_rsbw.options import Options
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
from pyscf_rsbw.reference.build import ModelRoots, Reference
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.log import Log
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory.partition import Doubles, Partition, Perturbers, State
from pyscf_rsbw.theory.space import Space


@dataclass(frozen=True, eq=False)
class SpinBlock:
    """P in the eigenfunctions alpha of H0, with the contracted classes that it generates."""

    reference: Reference
    roots: ModelRoots
    rotation: Array  # [CAS root, alpha]
    e0: Array  # f_alpha
    classes: dict[Kind, ExcitationClass]
    symmetries: Array  # the label of each alpha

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
        return Partition(h, self.e0, perturbers, doubles, anchored=True, symmetries=self.symmetries)

    @property
    def labels(self) -> Array:
        """An operator on P whose eigenvectors are the CAS roots."""
        return self.rotation.T * np.arange(len(self.e0)) @ self.rotation

    def spaces(
        self, functions: Array, states: Sequence[State], summed: bool
    ) -> list[tuple[Layout, Space]]:
        """P + Q for each state, given the model functions [alpha, i].

        For the `summed` series, the CAS states outside P belong to Q.
        """
        sector, vectors = self.roots.sector, self.roots.canonical @ (self.rotation @ functions)
        hamiltonian = self.reference.hamiltonian
        if summed:
            span = whole_cas(sector, vectors, hamiltonian)
        else:
            span = Span(sector, states[0].e_rs, {}).explicit(vectors, hamiltonian)
        shared = [self.alone(CAS, span), *(m for m in self.classes.values() if m.size)]
        result, symmetries = [], self.symmetries[abs(functions).argmax(axis=0)]
        for state in states:
            classes = list(shared)
            if state.doubles.treatment != "constant":
                f_i = np.array([state.h_ii - state.anchor])
                own = Span(sector, f_i, {}).explicit(vectors[:, [state.index]], hamiltonian)
                classes += [m for m in [self.alone(SPIN_FREE_DOUBLES, own)] if m.size]
            layout = Layout(classes)
            e0 = np.concatenate([m.diagonal(m.active_energies) for m in classes])
            e0[: span.size] = np.inf
            # Whatever H0 is, Dyall's is the better preconditioner.
            active = [np.concatenate([c.span.diagonal for c in m.channels]) for m in classes]
            diagonal = np.concatenate([m.diagonal(a) for m, a in zip(classes, active, strict=True)])
            parts = {m.kind.label: part for m, part in zip(classes, layout.parts, strict=True)}
            mixing = symmetries == symmetries[state.index]
            result.append((layout, Space(state, e0, diagonal, parts, mixing)))
        return result


def spin_block(
    reference: Reference,
    roots: ModelRoots,
    options: Options,
    scratch: Scratch,
    log: Log,
    vectors: bool = False,
    others: Mapping[Sector, Array] | None = None,
) -> SpinBlock:
    """Diagonalise H0 in P, and build the span of each class.

    Above second order the spans have their CI vectors and the active Hamiltonian; at second order
    they have the former if `vectors` asks for them. `others` generate the spans along with P.
    """
    sector, orbitals = roots.sector, reference.orbitals
    h0 = orbitals.energies["a"] if options.h0 == "mp" else reference.hamiltonian
    labels, others = reference.hamiltonian.labels, others or {}
    for own in ((sector, roots.canonical), *others.items()):
        labels = kept_by(*own, labels)
    matrix = np.diag(roots.energies)
    if options.h0 == "mp":
        matrix = roots.canonical.T * sector.diagonal(orbitals.energies["a"]) @ roots.canonical
    e0, rotation, model = adapted(sector, roots.canonical, labels, matrix)
    further = [adapted(s, v, labels, np.eye(v.shape[1]))[2] for s, v in others.items()]
    builder = SpanBuilder([model, *further], labels, h0, scratch, log, options.allows_single)
    # Holes and particles coupled to a quartet do not meet P, so they first count at order 4.
    max_spin = 3 if options.summed else 2
    classes = {}
    for kind in CONTRACTED:
        if kind.exists(*orbitals.shape("cv")):
            spans = builder.spans(
                kind.strings, kind.spins(sector.spin), vectors or options.order != 2
            )
            if options.order != 2:
                spans = [span.explicit(span.vectors, reference.hamiltonian) for span in spans]
            classes[kind] = ExcitationClass(kind, spans, sector.spin, orbitals, max_spin)
            log.step(f"built the {kind.label} span for 2S = {sector.spin}")
    return SpinBlock(reference, roots, rotation, e0, classes, model.labels)

"""One spin's P with its Q space, in the forms that the RS and BW steps take."""

from collections.abc import Sequence

import numpy as np

from pyscf_rsbw.linalg import Array
from pyscf_rsbw.memory import Scratch
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.cas import whole_cas
from pyscf_rsbw.qspace.classes import CAS, SPIN_FREE_DOUBLES, ExcitationClass, Kind
from pyscf_rsbw.qspace.hamiltonian import Layout
from pyscf_rsbw.qspace.spans import Span, SpanBuilder
from pyscf_rsbw.reference.build import Block, Reference
from pyscf_rsbw.theory.partition import Doubles, Partition, Perturbers, State
from pyscf_rsbw.theory.space import Space


class SpinBlock:
    """P is held in the eigenfunctions alpha of H0; `rotation` is [CAS root, alpha]."""

    def __init__(
        self, reference: Reference, block: Block, options: Options, scratch: Scratch
    ) -> None:
        self.reference, self.block, self.order = reference, block, options.order
        active = reference.orbitals.energies["a"]
        self.e0, self.rotation = block.energies, np.eye(len(block.energies))
        if options.h0 == "mp":
            fock = block.vectors.T @ (block.sector.diagonal(active)[:, None] * block.vectors)
            self.e0, self.rotation = np.linalg.eigh(fock)
        self.vectors = block.vectors @ self.rotation
        h0 = active if options.h0 == "mp" else reference.hamiltonian
        self._builder = SpanBuilder(block.sector, self.vectors, h0, scratch)
        self.model = self._class(CAS, [Span(block.sector, self.e0, {})])
        self.classes: list[ExcitationClass] = []
        self.perturbers: list[Perturbers] = []

    def _class(self, kind: Kind, spans: Sequence[Span], max_spin: int = 0) -> ExcitationClass:
        return ExcitationClass(
            kind, spans, self.block.sector.spin, self.reference.orbitals, max_spin
        )

    def add(self, kind: Kind) -> ExcitationClass:
        # Holes and particles coupled to a quartet do not meet P, so they first count at order 4.
        max_spin = 3 if self.order == "all" else 2
        explicit = None if self.order == 2 else self.reference.hamiltonian
        spans = self._builder.spans(kind.strings, kind.spins(self.block.sector.spin), explicit)
        member = self._class(kind, spans, max_spin)
        if member.size:
            self.classes.append(member)
        return member

    def partition(self, doubles: Doubles) -> Partition:
        h = self.rotation.T * self.block.energies @ self.rotation
        return Partition(h, self.e0, self.perturbers, doubles, anchored=True)

    @property
    def labels(self) -> Array:
        """An operator on P whose eigenvectors are the CAS roots."""
        return self.rotation.T * np.arange(len(self.e0)) @ self.rotation

    def spaces(self, functions: Array, states: Sequence[State]) -> list[tuple[Layout, Space]]:
        """P + Q for each state, given the model functions [alpha, i]."""
        sector, vectors = self.block.sector, self.vectors @ functions
        hamiltonian = self.reference.hamiltonian
        if self.order == "all":
            span = whole_cas(sector, vectors, hamiltonian)
        else:
            span = Span(sector, states[0].e_rs, {}).explicit(vectors, hamiltonian)
        shared = [self._class(CAS, [span]), *self.classes]
        result = []
        for state in states:
            classes = list(shared)
            if state.doubles.treatment != "constant":
                f_i = np.array([state.h_ii - state.anchor])
                own = Span(sector, f_i, {}).explicit(vectors[:, [state.index]], hamiltonian)
                classes += [m for m in [self._class(SPIN_FREE_DOUBLES, [own])] if m.size]
            layout = Layout(classes)
            e0 = np.concatenate([m.diagonal(m.active_energies) for m in classes])
            e0[: span.size] = np.inf
            # Whatever H0 is, Dyall's is the better preconditioner.
            active = [np.concatenate([c.span.diagonal for c in m.channels]) for m in classes]
            diagonal = np.concatenate([m.diagonal(a) for m, a in zip(classes, active, strict=True)])
            parts = {m.kind.label: part for m, part in zip(classes, layout.parts, strict=True)}
            result.append((layout, Space(state, e0, diagonal, parts)))
        return result

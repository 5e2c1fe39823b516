"""Put the reference together: the CAS Hamiltonian, the targets, F, and the blocks of P."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.integrals.base import Integrals, Source
from pyscf_rsbw.integrals.fitted import FittedSource
from pyscf_rsbw.options import Options
from pyscf_rsbw.reference import doubts, targets
from pyscf_rsbw.reference.frozen import frozen_orbitals
from pyscf_rsbw.reference.guard import CAS, matching_cas
from pyscf_rsbw.reference.host import Host
from pyscf_rsbw.reference.orbitals import Orbitals, canonicalise, lined_up
from pyscf_rsbw.reference.spectrum import DENSE_SIZE, Root, Roots, densities, each_spin
from pyscf_rsbw.reference.spin_states import invariant_generators
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.log import Log
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.thresholds import DEGENERATE


@dataclass(frozen=True)
class ModelRoots:
    """The CAS roots that span P for one spin."""

    sector: Sector
    energies: Array
    canonical: Array  # [determinant, root] in the canonical active orbitals
    original: Array  # the same in mc's active orbitals
    reported: list[int]  # the columns that become states of the result
    irreps: list[str]  # of those
    partners: int  # the targets that are not reported, because nstates cuts their level
    spacing: float  # from the reported roots to the nearest known root outside P

    @property
    def shape(self) -> "Shape":
        return self.sector, len(self.energies), len(self.reported)


@dataclass(frozen=True)
class Reference:
    """All that later layers know of the molecule. Their energies leave out `e_core`."""

    e_core: float
    hamiltonian: ActiveHamiltonian
    orbitals: Orbitals
    integrals: Integrals
    roots: list[ModelRoots]  # by ascending spin
    density: Array  # the targets' mean, over mc's active orbitals
    generators: dict[Sector, Array]  # further states that the summed series contracts Q on
    again: "Recipe"  # makes it anew, with no CAS problem to solve


Shape = tuple[Sector, int, int]
"""A block's sector, and its numbers of model functions and of reported states."""


def build_reference(
    host: Host,
    options: Options,
    with_df: Any,
    scratch: Scratch,
    log: Log,
    announce: Callable[[tuple[int, ...], list[Shape], Array], None],
) -> Reference:
    """`with_df`, if given, fits the correlation part alone.

    `announce` learns the numbers of core and virtual orbitals, the blocks' shapes and the active
    orbitals' labels before the integrals are transformed.
    """
    cas = matching_cas(host, scratch, log)
    choice, held = _settled_choice(cas, options)
    nocc, mo = host.ncore + host.ncas, host.mo_coeff
    roots = [(spin, root) for spin in choice for root in choice[spin].targets]
    density = densities(cas.spectrum, roots).mean(axis=0)
    occupations, natural = np.linalg.eigh(density)
    weighted = np.eye(nocc)[:, host.ncore :] @ natural * np.sqrt(occupations.clip(0))
    fock = cas.core_fock + mo.T @ cas.mean_field.potential(weighted) @ mo
    frozen = frozen_orbitals(options.frozen, host, fock)
    listed = isinstance(options.frozen, tuple)
    orbitals = canonicalise(host, fock, cas.core_fock, frozen, listed, cas.hamiltonian)
    if options.order != 2:
        orbitals = lined_up(orbitals, lambda u: mo.T @ cas.mean_field.potential(u[:nocc]) @ mo)
    shapes = [(cas.spectrum[s].sector, len(c.model), len(c.reported)) for s, c in choice.items()]
    announce(orbitals.shape("cv"), shapes, cas.hamiltonian.labels)

    for spin, chosen in choice.items():
        doubts.check_skipped(host, cas.spectrum[spin], chosen, held)
        doubts.check_cut(host, cas.spectrum[spin], chosen)
    fixing = held if host.optimised else held + roots
    if host.optimised and host.weights is not None and len(host.weights) == len(held):
        fixing = [root for root, weight in zip(held, host.weights, strict=True) if weight]
    doubts.check_idle_orbitals(host, densities(cas.spectrum, fixing).mean(axis=0), fock)

    u = orbitals.rotation["a"][host.ncore : nocc]
    model = each_spin(cas.spectrum, [*choice], lambda r: _model_roots(r, choice[r.sector.spin], u))
    generators = {}
    if options.summed and options.spin_invariant:
        cepa = options.order == "cepa"
        lowest = [(spin, root) for spin, c in choice.items() for root in c.targets[: 1 + cepa]]
        found = invariant_generators(cas.spectrum, lowest, cepa or options.spin == "magnetic")
        generators = {sector: sector.transform(vectors, u) for sector, vectors in found.items()}
    source = cas.source if with_df is None else FittedSource(with_df, mo[:, :nocc], scratch)
    known = [*held, *((spin, root) for spin, c in choice.items() for root in c.model)]
    origin = Origin(
        host=host.frozen(),
        fock=fock,
        spectrum={s: _lasting(cas.spectrum[s], last) for s, last in dict(sorted(known)).items()},
        model={spin: c.model for spin, c in choice.items()},
        held=held,
        source=cas.source.maker() if cas.mean_field is cas.source else None,
        refitted=with_df is not None,
    )
    hamiltonian = cas.hamiltonian.rotated(u)
    recipe = Recipe(
        cas.e_core, hamiltonian, orbitals, model, density, generators, source.maker(), origin
    )
    return recipe.with_source(source)


@dataclass(frozen=True)
class Origin:
    """How a reference came about, which is what its derivative needs. It is not tied to `mc`."""

    host: Host
    fock: Array  # over mc's orbitals
    spectrum: dict[int, Roots]  # over mc's active orbitals
    model: dict[int, list[int]]  # the roots of P
    held: list[Root]  # those that mc holds
    source: Callable[[Scratch], Source] | None  # of mc's integrals, if they are of one kind
    refitted: bool  # whether the correlation has integrals of its own


@dataclass(frozen=True)
class Recipe:
    """A reference without its integrals, which is small enough to keep."""

    e_core: float
    hamiltonian: ActiveHamiltonian
    orbitals: Orbitals
    roots: list[ModelRoots]
    density: Array
    generators: dict[Sector, Array]
    source: Callable[[Scratch], Source]
    origin: Origin

    def with_integrals(self, integrals: Integrals) -> Reference:
        return Reference(
            self.e_core,
            self.hamiltonian,
            self.orbitals,
            integrals,
            self.roots,
            self.density,
            self.generators,
            self,
        )

    def with_source(self, source: Source) -> Reference:
        nocc, mo = source.occupied.shape[1], self.origin.host.mo_coeff
        core, active, virtual = (self.orbitals.rotation[space] for space in "cav")
        return self.with_integrals(source.transformed(core[:nocc], active[:nocc], mo @ virtual))

    def __call__(self, scratch: Scratch) -> Reference:
        return self.with_source(self.source(scratch))


def resumed(roots: Roots, count: int | None = None, **resources: Any) -> Roots:
    """The lowest `count` of those roots, without their work arrays, to go on from."""
    twin = replace(roots, hamiltonian=replace(roots.hamiltonian), start=None, **resources)
    twin.energies = roots.energies[:count].copy()
    twin.coefficients = roots.coefficients[:, :count].copy()
    twin._tight = min(roots._tight, len(twin.energies))
    return twin


def _lasting(roots: Roots, last: int) -> Roots:
    """Those above the `last` that is used serve to precondition the response equations."""
    return resumed(roots, last + 1 + DENSE_SIZE)


def _settled_choice(cas: CAS, options: Options) -> tuple[dict[int, targets.Choice], list[Root]]:
    """Converging the roots can bring a missed one to light and so renumber them: choose again."""
    previous = None
    for _ in range(10):
        held = cas.match()[0]
        choice = targets.choose(held, cas.spectrum, options, cas.host)
        changed = each_spin(cas.spectrum, [*choice], partial(_converge, choice))
        if choice == previous and not any(changed):
            return choice, held
        previous = choice
    raise RuntimeError("The CAS roots did not converge to a stable order. Narrow them with spin=.")


def _converge(choice: dict[int, targets.Choice], roots: Roots) -> bool:
    return roots.converge(max(choice[roots.sector.spin].model))


def _model_roots(roots: Roots, choice: targets.Choice, u: Array) -> ModelRoots:
    model, reported = choice.model, choice.reported
    irreps = [roots.symmetry.name(roots.irrep(root)) for root in reported]
    original = roots.vectors(model)
    distances = abs(np.delete(roots.energies, model)[:, None] - roots.energies[reported])
    return ModelRoots(
        sector=roots.sector,
        energies=roots.energies[model],
        canonical=roots.sector.transform(original, u),
        original=original,
        reported=np.searchsorted(model, reported).tolist(),
        irreps=irreps,
        partners=len(choice.targets) - len(reported),
        spacing=max(distances.min(initial=np.inf), DEGENERATE),
    )

"""Put the reference together: the CAS Hamiltonian, the targets, F, and the blocks of P."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.fci import direct_spin1

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.integrals.base import Integrals
from pyscf_rsbw.integrals.fitted import FittedIntegrals
from pyscf_rsbw.linalg import Array
from pyscf_rsbw.memory import Scratch
from pyscf_rsbw.options import Options
from pyscf_rsbw.reference import targets
from pyscf_rsbw.reference.host import Host
from pyscf_rsbw.reference.orbitals import Orbitals, canonicalise, frozen_orbitals
from pyscf_rsbw.reference.spectrum import DEGENERATE, Ladder, spectrum
from pyscf_rsbw.reference.symmetry import Symmetry

ENERGY_TOLERANCE = 1e-6
"""How closely our integrals must rebuild `mc`'s energy."""
SOLVENT_TOLERANCE = 1e-4
"""A solvent's field is updated once more after `mc`'s last energy."""
APPROXIMATE_TOLERANCE = 1e-2
"""How far above the exact CAS energy that of DMRG or selected CI may lie."""


@dataclass(frozen=True)
class Block:
    """The CAS roots that span P for one spin."""

    sector: Sector
    energies: Array
    vectors: Array  # in the canonical active orbitals
    original: Array  # in mc's active orbitals
    reported: list[int]  # the columns that become states of the result
    irreps: list[str]  # of those
    spacing: float  # from the reported roots to the nearest known root outside P


@dataclass(frozen=True)
class Reference:
    """All that later layers know of the molecule. Their energies leave out `e_core`."""

    e_core: float
    hamiltonian: ActiveHamiltonian
    orbitals: Orbitals
    integrals: Integrals
    blocks: list[Block]


@dataclass(frozen=True)
class _CAS:
    """The CAS problem under one guess at the integrals that `mc` used."""

    mean_field: Integrals
    integrals: Integrals
    e_core: float
    core_fock: Array
    hamiltonian: ActiveHamiltonian
    ladders: dict[int, Ladder]
    held: list[targets.Root]
    error: float  # mc's energy less the rebuilt one


def build_reference(
    host: Host, options: Options, with_df: Any, scratch: Scratch, progress: Callable[[str], None]
) -> Reference:
    """`with_df`, if given, fits the correlation part alone."""
    frozen = frozen_orbitals(options.frozen, host)
    cas = _matching_cas(host, scratch)
    progress("rebuilt the CAS states of mc")
    reported = targets.select(cas.held, cas.ladders, options, host)
    own = {spin: [k for s, k in reported if s == spin] for spin in sorted(dict(reported))}
    chosen = {spin: targets.with_partners(cas.ladders[spin], own[spin]) for spin in own}
    models = {s: targets.model_roots(cas.ladders[s], chosen[s], options.pspace) for s in own}
    for spin in own:
        cas.ladders[spin].tighten(models[spin].max())
    roots = [(spin, int(k)) for spin in chosen for k in chosen[spin]]

    nocc, mo = host.ncore + host.ncas, host.mo_coeff
    occupations, natural = np.linalg.eigh(_densities(cas.ladders, roots).mean(axis=0))
    weighted = np.eye(nocc)[:, host.ncore :] @ natural * np.sqrt(occupations.clip(0))
    fock = cas.core_fock + mo.T @ cas.mean_field.potential(weighted) @ mo
    orbitals = canonicalise(host, fock, cas.core_fock, frozen, isinstance(options.frozen, tuple))
    u = orbitals.rotation["a"][host.ncore : nocc]
    blocks = [_block(cas.ladders[spin], models[spin], own[spin], u) for spin in own]
    progress("found the targets and their Fock operator")
    integrals = cas.integrals
    if with_df is not None:
        integrals = FittedIntegrals(with_df, mo[:, :nocc], scratch)
    core, active, virtual = (orbitals.rotation[space] for space in "cav")
    integrals.use_orbitals(core[:nocc], active[:nocc], mo @ virtual)
    return Reference(cas.e_core, cas.hamiltonian.rotated(u), orbitals, integrals, blocks)


def _block(ladder: Ladder, roots: Array, reported: list[int], u: Array) -> Block:
    irreps = [ladder.symmetry.name(ladder.irrep(root)) for root in reported]
    original = ladder.vectors(roots)
    distances = abs(np.delete(ladder.energies, roots)[:, None] - ladder.energies[reported])
    return Block(
        sector=ladder.sector,
        energies=ladder.energies[roots],
        vectors=ladder.sector.transform(original, u),
        original=original,
        reported=np.searchsorted(roots, reported).tolist(),
        irreps=irreps,
        spacing=max(distances.min(initial=np.inf), DEGENERATE),
    )


def _densities(ladders: targets.Ladders, roots: list[targets.Root]) -> Array:
    matrices = []
    for spin, root in roots:
        sector, vector = ladders[spin].sector, ladders[spin].vectors([root]).ravel()
        matrices.append(direct_spin1.make_rdm1(vector, sector.norb, sector.electrons))
    return np.array(matrices)


def _matching_cas(host: Host, scratch: Scratch) -> _CAS:
    """The guard against a Hamiltonian that we do not know: ours must rebuild `mc`'s energy."""
    tolerance = ENERGY_TOLERANCE if host.solvent is None else SOLVENT_TOLERANCE
    active = host.mo_coeff[:, host.ncore : host.ncore + host.ncas]
    symmetry = Symmetry(host.mol, active, host.overlap)
    errors = []
    for mean_field, integrals in host.sources(scratch):
        cas = _solve(host, mean_field, integrals, symmetry, scratch)
        if abs(cas.error) < tolerance:
            return cas
        if not host.exact_solver and 0 < cas.error < APPROXIMATE_TOLERANCE:
            if cas.error > 1e-4:
                host.doubt(
                    f"Solving the CAS exactly lowered mc's energy by {cas.error:.1e} Eh, so mc's "
                    "orbitals suit another state. Tighten mc's solver."
                )
            return cas
        errors.append(abs(cas.error))
    raise ValueError(
        f"The CAS energy rebuilt from mc's orbitals and integrals misses mc.e_tot by "
        f"{min(errors):.1e} Eh. If mc's orbitals, states or molecule changed after it ran, or it "
        "was restored without its state average, set it up as before and run it again. Otherwise "
        "its energy holds a term that RSBW does not know, and is not supported."
    )


def _solve(
    host: Host, mean_field: Integrals, integrals: Integrals, symmetry: Symmetry, scratch: Scratch
) -> _CAS:
    mo, core = host.mo_coeff, slice(host.ncore)
    active = slice(host.ncore, host.ncore + host.ncas)
    identity = np.eye(active.stop)
    core_fock = hcore = mo.T @ host.hcore @ mo
    if host.ncore:
        core_fock = hcore + mo.T @ mean_field.potential(np.sqrt(2) * identity[:, core]) @ mo
    e_core = host.e_nuc + (hcore + core_fock).diagonal()[core].sum()
    hamiltonian = ActiveHamiltonian(
        core_fock[active, active], integrals.active(identity[:, active])
    )
    if not (np.isfinite(core_fock).all() and np.isfinite(hamiltonian.eri).all()):
        raise ValueError("The two-electron integrals hold NaN or infinite values. Check mf._eri.")
    ladders = spectrum(host.nelec, hamiltonian, symmetry, scratch)
    held = targets.identify(host.states, ladders)

    energies = np.array([targets.energy(ladders, root) for root in held])
    for k, state in enumerate(host.states):
        if state.vector is not None:
            product = hamiltonian.apply(state.sector, state.vector[:, None])[:, 0]
            energies[k] = state.vector @ product + state.penalty
    if host.solvent is not None:
        weights = host.weights or np.eye(len(held))[min(host.solvent.state_id, len(held) - 1)]
        e_core += host.solvent_shift(np.tensordot(weights, _densities(ladders, held), 1))
    if host.weights is not None and len(host.weights) == len(energies):
        energies = np.array([np.dot(host.weights, energies)])
    error = np.inf
    if energies.shape == host.energies.shape:
        error = max(host.energies - e_core - energies, key=abs)
    if abs(error) > ENERGY_TOLERANCE and host.exact_solver and host.states[0].vector is None:
        # Restored into a plain object, which no longer says what states it had.
        found = [targets.by_energy(ladders, e - e_core, ENERGY_TOLERANCE) for e in host.energies]
        if None not in found:
            held, error = [root for root in found if root], 0.0
    return _CAS(mean_field, integrals, e_core, core_fock, hamiltonian, ladders, held, error)

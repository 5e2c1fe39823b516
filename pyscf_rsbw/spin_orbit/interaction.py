"""Operators between every M component of the model functions, by the Wigner-Eckart theorem."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from pyscf.data.nist import G_ELECTRON
from scipy.linalg import block_diag

from pyscf_rsbw.active.spin import spin_matrices
from pyscf_rsbw.errors import Doubt
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix
from pyscf_rsbw.qspace.basis.elements import explicit_elements
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.result.properties import ModelFunction
from pyscf_rsbw.run.outcome import Outcome
from pyscf_rsbw.spin_orbit.checks import check_balance, check_mean_field
from pyscf_rsbw.spin_orbit.gauge import angular_momentum
from pyscf_rsbw.spin_orbit.levels import SpinOrbit
from pyscf_rsbw.spin_orbit.operator import mean_field_operators, screening_densities
from pyscf_rsbw.spin_orbit.reach import Reach
from pyscf_rsbw.spin_orbit.spin_spin import dipolar_integrals, spin_spin_matrix
from pyscf_rsbw.support.linalg import Array, clusters, ranges
from pyscf_rsbw.support.thresholds import DEGENERATE, SAME_SPIN_ORBIT_LEVEL


def between_components(functions: Sequence[ModelFunction], operators: Array) -> Array:
    """One-electron operators [k, bra, t, sigma, u, tau] as [k, (state, M), (state, M)].

    Each <S M|a+ a|S' M'> is a spin tensor times a reduced element of the M = S components.
    """
    parts = ranges(function.sector.spin + 1 for function in functions)
    matrices = np.zeros((len(operators), parts[-1].stop, parts[-1].stop), dtype=complex)
    spans = []
    for sector in {function.sector for function in functions}:
        states = [k for k, function in enumerate(functions) if function.sector == sector]
        vectors = np.transpose([functions[k].vector for k in states])
        places = np.r_[tuple(parts[k] for k in states)]
        span = Span(sector, np.zeros(len(states)), {}, BlockMatrix.of(vectors))
        spans.append((span, states, places))
    for (bra, states, rows), (ket, _, columns) in product(spans, repeat=2):
        for tensor, reduced in explicit_elements(bra, "+-", ket):
            orbital = np.einsum("itug,kitsur->kigsr", reduced, operators[:, states])
            values = np.einsum("kigsr,msrn->kimgn", orbital, tensor)
            matrices[:, rows[:, None], columns] += values.reshape(-1, len(rows), len(columns))
    return matrices


def spin_orbit(
    outcome: Outcome, order: int | str, fitted: bool, spin_spin: bool, buffer: int
) -> tuple[SpinOrbit, list[Doubt]]:
    """Diagonalise the energies at that `order` plus H_SO and H_SS, and find the levels' moments."""
    system, result = outcome.system, outcome.result
    spins, energies = result.spins, result.e_orders[order]
    functions = outcome.roots if order == "cas" and outcome.roots else outcome.functions
    densities = screening_densities(system, functions, result.e_cas)
    fields = mean_field_operators(system, np.r_[densities, 0 * densities[:1]], fitted, buffer)
    coupling, bare = fields[:-1], fields[-1]
    orbital = angular_momentum(system.mol, system.mo_coeff[:, system.active], buffer)
    spin_free = np.concatenate([orbital, -system.positions(system.active)])
    operators = np.concatenate(
        [
            np.einsum("ixtu,xsr->itsur", coupling, spin_matrices(1))[None],
            np.einsum("ktu,i,sr->kitsur", spin_free, np.ones(len(spins)), np.eye(2)),
        ]
    )
    matrices = between_components(functions, operators)
    matrices[1:4] += [
        G_ELECTRON * block_diag(*(spin_matrices(s)[x] for s in spins)) for x in range(3)
    ]
    # So each element has the mean field of its two states.
    hamiltonian = (matrices[0] + matrices[0].conj().T) / 2
    dipolar = None
    if spin_spin:
        dipolar = np.zeros_like(hamiltonian)
        if system.nelec > 1 and spins.max() > 1:
            integrals = dipolar_integrals(system.mol, system.mo_coeff[:, system.active], buffer)
            dipolar = spin_spin_matrix(functions, integrals, buffer)
        hamiltonian += dipolar
    values, vectors = np.linalg.eigh(
        hamiltonian + np.diag(np.repeat(energies - energies.min(), spins + 1))
    )
    moments, dipoles = np.split(vectors.conj().T @ matrices[1:] @ vectors, 2)
    # States that are degenerate but for the convergence of the orbitals blur the levels.
    ladders = [np.sort(energies[spins == spin]) for spin in set(spins)]
    blur = max(np.ptp(e[level]) for e in ladders for level in clusters(e, DEGENERATE))
    reach = Reach.of(system.nelec, coupling.mean(axis=0), orbital)
    width = SAME_SPIN_ORBIT_LEVEL + blur
    levels = SpinOrbit(
        values + energies.min(), vectors, spins, moments, dipoles, width, dipolar, reach
    )
    doubts = [
        *check_mean_field(system, outcome.density, coupling, bare),
        *check_balance(outcome, levels),
    ]
    return levels, doubts

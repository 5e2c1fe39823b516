"""One state's energy from the integrals and its block of P, and the adjoints of both."""

from dataclasses import dataclass

import numpy as np

from pyscf_rsbw.active.labels import adapted, kept_by
from pyscf_rsbw.gradients.correlation.adjoints import Adjoints
from pyscf_rsbw.gradients.correlation.classes import ContractedClass
from pyscf_rsbw.gradients.correlation.doubles import reverse_doubles
from pyscf_rsbw.gradients.correlation.steps import reverse_steps
from pyscf_rsbw.gradients.point import Point
from pyscf_rsbw.gradients.repulsion.base import Repulsion
from pyscf_rsbw.gradients.response.roots import RootSet
from pyscf_rsbw.qspace.basis.classes import CONTRACTED
from pyscf_rsbw.support.linalg import Array, best_match
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory.partition import Doubles, Iteration, Partition
from pyscf_rsbw.theory.rs import ModelSpace, screened_step
from pyscf_rsbw.theory.second_order import second_order

IMPURITY = 3e-7
"""Symmetry is used if P misses it by less. What it misses enters the derivative at first order."""


@dataclass(frozen=True)
class Correlation:
    """The energy less `e_core`, with its adjoints. Matrices are symmetric."""

    energy: float
    fock_bar: Array  # over all orbitals
    core_fock_bar: Array
    vectors_bar: Array  # [determinant, root]
    h_bar: Array  # of <root|H|root'>
    e_rs: Array  # of the screened step, less this state's
    bumps: Array  # how far the energy moves if Psi turns into each model function


def correlation(
    point: Point, roots: RootSet, root: int, repulsion: Repulsion, scratch: Scratch
) -> Correlation:
    """For the state that goes on from that root. `repulsion` gets the adjoints of its integrals."""
    fock_bar = np.zeros_like(point.core_fock)
    e22 = reverse_doubles(point, repulsion, fock_bar, scratch)
    fock = roots.sector.diagonal(point.orbitals.energies["a"])
    e0, rotation, vectors, labels = _model_space(roots, fock)
    classes = [
        ContractedClass(kind, roots.sector, vectors, labels, point, repulsion, scratch)
        for kind in CONTRACTED
        if kind.exists(*point.orbitals.shape("cv"))
    ]
    classes = [contracted for contracted in classes if contracted.member.size]
    perturbers = [batch for contracted in classes for batch in contracted.perturbers()]
    # e22 cancels in every gap, so it is added afterwards.
    h = rotation.T * roots.energies @ rotation
    partition = Partition(h, e0, perturbers, Doubles("shifted"), anchored=True)
    if len(e0) == 1:
        model = ModelSpace(partition, h, h[0], np.eye(1))
    else:
        model = screened_step(partition, labels=rotation.T * np.arange(len(e0)) @ rotation)
    index = int(best_match(rotation @ model.functions)[root])
    solution = second_order(model, index, Iteration(conv_tol=1e-11), exact_mixing=True)

    sources, h_bar, model_fock_bar = reverse_steps(model, index, solution)
    adjoints = Adjoints(fock_bar, 0 * fock_bar, 0 * vectors, model_fock_bar, 0 * vectors)
    for contracted in classes:
        contracted.reverse(sources, adjoints)
    within = vectors @ _symmetric(adjoints.model_fock)
    adjoints.model += 2 * fock[:, None] * within
    adjoints.fock[point.index("aa")] += roots.one_particle((adjoints.bra + within) @ rotation.T)

    anchors = model.functions.T @ (h - np.diag(e0)) @ model.functions
    spreads = np.hypot(anchors.diagonal() - anchors[index, index], 2 * anchors[index])
    spreads[index] = 0.0
    return Correlation(
        energy=solution.energy + e22,
        fock_bar=_symmetric(adjoints.fock),
        core_fock_bar=_symmetric(adjoints.core_fock),
        vectors_bar=adjoints.model @ rotation.T,
        h_bar=rotation @ h_bar @ rotation.T,
        e_rs=np.delete(model.e_rs - model.e_rs[index], index),
        bumps=np.delete((1 - sources.weight) * spreads, index),
    )


def _model_space(roots: RootSet, fock: Array) -> tuple[Array, Array, Array, Array]:
    """F's eigenvalues in P, their rotation, their vectors, and the orbital labels these keep to."""
    operator = roots.vectors.T * fock @ roots.vectors
    labels = kept_by(roots.sector, roots.vectors, roots.hamiltonian.labels)
    for own in (labels, 0 * labels):
        e0, rotation, pure = adapted(roots.sector, roots.vectors, own, operator)
        errors = pure.vectors - roots.vectors @ rotation, operator @ rotation - rotation * e0
        if max(map(np.linalg.norm, errors)) < IMPURITY:
            break
    return e0, rotation, pure.vectors, own


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2

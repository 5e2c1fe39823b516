"""Each target's P + Q above second order: where its amplitudes lie, and what the solvers see."""

from itertools import groupby

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.layout import Layout
from pyscf_rsbw.qspace.product.labelling import no_labels, state_labels
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.job import Target
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.theory.space import Space

Function = tuple[int, int]
"""A target's number, and a model function of its block."""


def layouts_of(targets: list[Target], summed: bool) -> list[Layout]:
    found = []
    for block, members in groupby(targets, key=lambda target: target.block):
        in_block = list(members)
        found += block.layouts(in_block[0].functions, [target.state for target in in_block], summed)
    return found


def own_functions(targets: list[Target]) -> list[Function]:
    return [(k, int(target.state.index)) for k, target in enumerate(targets)]


def partners(targets: list[Target]) -> list[Function]:
    """The model functions that are degenerate with a target, and are not reported."""
    owners = {(t.spin, int(j)): k for k, t in enumerate(targets) for j in t.level}
    reported = {(target.spin, target.state.index) for target in targets}
    return [(k, j) for (spin, j), k in owners.items() if (spin, j) not in reported]


def tilings_of(
    reference: Reference, layouts: list[Layout], functions: list[Function], symmetric: bool
) -> list[Tiling]:
    """For vectors with the symmetry of each model function, or else for any vectors."""
    chosen = [layouts[k] for k, _ in functions]
    if symmetric:
        labels, irreps = state_labels(reference, chosen, [j for _, j in functions])
    else:
        labels, irreps = no_labels(reference, chosen), [0] * len(chosen)
    return [Tiling(layout, labels, irrep) for layout, irrep in zip(chosen, irreps, strict=True)]


def zeroth_order(tiling: Tiling) -> Array:
    """The diagonal of H0, which does not cover the CAS."""
    e0 = tiling.diagonal(lambda span: span.energies)
    e0[: tiling.layout.classes[0].size] = np.inf
    return e0


def space_of(target: Target, tiling: Tiling, dtype: DTypeLike = float, h0: bool = True) -> Space:
    """Whatever H0 is, the diagonal of Dyall's is the better preconditioner."""
    e0 = zeroth_order(tiling) if h0 else np.broadcast_to(np.inf, tiling.size)
    symmetries = target.block.symmetries[abs(target.functions).argmax(axis=0)]
    mixing = symmetries == symmetries[target.state.index]
    diagonal = tiling.diagonal(lambda span: span.diagonal, dtype)
    return Space(target.state, e0, diagonal, tiling.classes, mixing)

"""A rough forecast of a job's time, from its multiplications and this machine's speed."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from math import comb
from time import perf_counter

import numpy as np

from pyscf_rsbw.qspace.basis.classes import CONTRACTED
from pyscf_rsbw.qspace.contract import cost
from pyscf_rsbw.qspace.estimate import BlockSize
from pyscf_rsbw.qspace.terms import terms
from pyscf_rsbw.support.linalg import Array

ROOT_PRODUCTS, ITERATIONS, THIRD_ORDER_PRODUCTS = 50, 7, 3
"""Products with H for one CAS root, and for one state in a summed series and at third order."""


@cache
def seconds_each(dtype: type = float) -> float:
    """Of one multiplication in a matrix product."""
    matrix: Array = np.ones((256, 256), dtype)
    times = []
    for _ in range(3):
        start = perf_counter()
        matrix @ matrix.copy()
        times.append(perf_counter() - start)
    return min(times) / len(matrix) ** 3


def multiplications(blocks: Sequence[BlockSize], naux: int, irreps: int) -> float:
    """For a whole job with so many `irreps`."""
    total = (blocks[0].ncore * blocks[0].nvir) ** 2 * naux / 2
    for block in blocks:
        total += _roots(block) / irreps + _spans(block, irreps)
        if block.options.order != 2:
            products = block.nstates * (
                ITERATIONS if block.options.summed else THIRD_ORDER_PRODUCTS
            )
            total += products * _product(block) * block.precision / irreps**1.5
    return total


def _roots(block: BlockSize) -> float:
    """Each search finds a root more than it needs, and the neighbouring spin is searched too."""
    sector, (up, _) = block.sector, block.sector.electrons
    each = sector.size * (up * (sector.norb - up + 1) * comb(sector.norb + 1, 2) + sector.shape[0])
    return ROOT_PRODUCTS * (block.nmodel + 1.5) * each


def _spans(block: BlockSize, irreps: int) -> float:
    sector, total = block.sector, 0.0
    for kind in set(block.kinds) & set(CONTRACTED):
        for reached, size in block.spans(kind).items():
            total += 4 * size**3 / irreps**2
            if block.options.order != 2:
                total += 30 * reached.size * (size / irreps) ** 2
            elif block.options.h0 != "mp":
                total += 3 * reached.size * size**2 / irreps
        if kind.holes + kind.particles < 3:
            total += 500 * block.nmodel * block.unpacked(kind)
    width = comb(sector.norb - sector.electrons[0] + 2, 2) * sector.norb * block.nmodel
    return total + sector.size * min(width, sector.multiplets) ** 2 * (1 + bool(sector.spin)) / 2


def _product(block: BlockSize) -> float:
    """The terms with a particle pair on either side take nearly all the time."""
    total, lengths = (
        0.0,
        dict(zip("cav", (block.ncore, block.sector.norb, block.nvir), strict=True)),
    )
    for ket, bra in combinations_with_replacement(block.kinds, 2):
        for term in terms(bra, ket) if bra.particles == 2 else ():
            sizes = dict.fromkeys("ij", block.ncore) | dict.fromkeys("ab", block.nvir)
            sizes |= {x: lengths[s] for x, s in zip(term.integral, term.spaces, strict=True)}
            sizes |= {"m": block.rows(bra), "n": block.rows(ket)}
            work = cost([term.integral, f"m{term.active}n", "n" + term.ket], sizes)
            total += work / 4 if term.spaces == "vvvv" else work
    return total / 2

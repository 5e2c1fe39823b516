"""A term's active string as a product of `Factor`s, with a definite spin after each.

Two active orbitals that share an electron in the integral, as in (at|uv), have their spins summed.
They become the one spin-free factor E_uv.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.active.csf_operators import EXCITE, Factor
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.spin import step_tensor
from pyscf_rsbw.qspace.basis.classes import Channel, ExcitationClass
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.support.linalg import Array

PAIR = "P"
"""The index letter of E_uv."""
Factors = tuple[Factor, ...]
_Weighted = tuple[Channel, Factors, list[Channel], Array]


class String(NamedTuple):
    """sign * the operators `ops` on the indices `letters`, both in the order in which they act."""

    ops: str
    letters: str
    pair: str  # the term's two letters that `PAIR` stands for, if any
    sign: int


@cache
def factored(term: Term) -> String:
    halves = zip(
        (term.integral[:2], term.integral[2:]), (term.spaces[:2], term.spaces[2:]), strict=True
    )
    pair = next((letters for letters, spaces in halves if spaces == "aa"), "")
    if not pair:
        return String(term.string[::-1], term.active[::-1], "", 1)
    if term.active in (pair, pair[::-1]):
        return String(EXCITE, PAIR, pair, 1)
    (lone,) = set(term.active) - set(pair)
    # a+_u a_v a_t = E_uv a_t and a+_t a+_u a_v = a+_t E_uv; from the middle, t passes one operator.
    sign = -1 if term.active[1] == lone else 1
    if term.string == "+--":
        return String("-" + EXCITE, lone + PAIR, pair, sign)
    return String(EXCITE + "+", PAIR + lone, pair, sign)


@cache
def routes(start: Sector, ops: str) -> list[Factors]:
    """Each sequence of spins that the operators can lead through."""
    if not ops:
        return [()]
    ends = [start] if ops[0] == EXCITE else start.neighbours(ops[0])
    return [(Factor(start, ops[0], end), *rest) for end in ends for rest in routes(end, ops[1:])]


def _spin_tensor(term: Term, start: Sector, route: Factors) -> Array:
    """W[M', spins in the order of `term.active`.., M]."""
    string, tensor, spins = factored(term), np.eye(start.spin + 1), ""
    for factor, letter in zip(route, string.letters, strict=True):
        if factor.op != EXCITE:
            step = step_tensor(factor.op, factor.start.spin, factor.end.spin)
            tensor, spins = np.tensordot(step, tensor, 1), letter + spins
    # E_uv already holds the sum over the spin that `Term.weight` takes.
    same_spin = np.eye(2) / 2 if string.pair else np.ones(())
    return string.sign * np.einsum(f"M{spins}N,{string.pair}->M{term.active}N", tensor, same_spin)


class Bundle(NamedTuple):
    """Routes that go on alike after the integrals, so their images can be summed before those."""

    sources: dict[tuple[Channel, Factors], float]  # the ket's channel and the factors before
    tail: Factors  # those after
    ends: list[Channel]  # of the bra
    weights: Array  # by end, normalised


def bundles(term: Term, bra: ExcitationClass, ket: ExcitationClass) -> list[list[Bundle]]:
    """By the number of factors that are applied before the integrals."""
    weighted = list(_weighted_routes(term, bra, ket))
    return [_bundled(weighted, split) for split in range(len(factored(term).ops) + 1)]


def _bundled(weighted: list[_Weighted], split: int) -> list[Bundle]:
    found: list[Bundle] = []
    for channel, route, ends, weights in weighted:
        head, tail = route[:split], route[split:]
        for bundle in (b for b in found if (b.ends, b.tail) == (ends, tail)):
            if abs(weights - weights @ bundle.weights * bundle.weights).max() < 1e-13:
                break
        else:
            found.append(bundle := Bundle({}, tail, ends, weights / np.linalg.norm(weights)))
        bundle.sources[channel, head] = float(weights @ bundle.weights)
    return found


def _weighted_routes(term: Term, bra: ExcitationClass, ket: ExcitationClass) -> Iterator[_Weighted]:
    """From each channel of the ket, with the bra's channels that it reaches and their weights."""
    for channel in ket.channels:
        start = channel.span.sector
        for route in routes(start, factored(term).ops):
            reached = route[-1].end if route else start
            ends = [end for end in bra.channels if end.span.sector == reached]
            tensor = _spin_tensor(term, start, route)
            weights = np.array([term.weight(end.tensor, tensor, channel.tensor) for end in ends])
            if weights.any():
                yield channel, route, ends, weights

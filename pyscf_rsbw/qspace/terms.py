"""All terms of H between two classes, from one rule.

Normal-ordered about the core, H is sum f_pq {p+ q} + 1/2 sum (pq|rs) {p+ r+ s q}. Giving each index
a space splits a term into a string on holes and particles times a string on active orbitals.
The first relabels the amplitudes' indices. The second, with the spins, is a small tensor Gamma:

    sigma[m, ..] += integrals[..] Gamma[m, active orbitals.., n] c[n, ..]
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, combinations_with_replacement, product
from math import factorial, perm, sqrt

import numpy as np

from pyscf_rsbw.qspace.basis.classes import ExcitationClass, Kind
from pyscf_rsbw.qspace.basis.elements import Elements
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.support.linalg import Array

CREATORS = "pr"
SPIN_OF = str.maketrans("pqrs", "xxyy")
"""The two indices of a pair share a spin; a spectator keeps its own letter."""
ROLES = (("c", False), ("v", True), ("a", True), ("a", False), ("v", False), ("c", True))
"""(space, is a creator), in the order that a term is brought to: make holes, make particles, the
active string, remove particles, remove holes."""


@dataclass(frozen=True)
class Term:
    """A term of H between two classes, in the index letters of a contraction."""

    spaces: str  # of the integrals: two letters for the core Fock matrix, else four
    integral: str  # their indices
    string: str  # the active operators
    active: str  # their indices
    bra: str  # holes, then particles
    ket: str
    factor: float

    @cached_property
    def spectators(self) -> str:
        """The holes ("ij") and particles ("ab") that pass from the ket to the bra untouched."""
        return "".join(index for index in self.ket if index in "ijab")

    def changed(self, indices: str) -> str:
        """Those of `bra` or `ket` that the term makes or removes."""
        return _without_spectators(indices)

    def spaces_of(self, indices: str) -> str:
        """Of some indices of the integral. Other letters stand for themselves."""
        return indices.translate(str.maketrans(self.integral, self.spaces))

    def weight(self, bra: Array, string: Array, ket: Array, spin_z: bool = False) -> float:
        """factor * sum over all spins of bra[spins.., M'] string[M', spins.., M] ket[spins.., M].

        With `spin_z`, a one-electron term counts beta electrons negatively.
        """
        rule, tensors = f"{self.bra}M,M{self.active}N,{self.ket}N", [bra, string, ket]
        if spin_z:
            rule, tensors = rule + ",p", [*tensors, np.array([1.0, -1.0])]
        value = self.factor * float(np.einsum(rule.translate(SPIN_OF) + "->", *tensors))
        return value if abs(value) > 1e-12 else 0.0

    def gamma(
        self,
        bra: ExcitationClass,
        ket: ExcitationClass,
        elements: Callable[[Span, str, Span], Elements],
    ) -> Array:
        """Gamma[m, t.., n] = weight * <mu|string on t..|nu>, for rows m and n of the classes."""
        gamma = np.zeros((bra.shape[0], *bra.orbitals.shape("a" * len(self.string)), ket.shape[0]))
        for left, right in product(bra.channels, ket.channels):
            for tensor, values in elements(left.span, self.string, right.span):
                if weight := self.weight(left.tensor, tensor, right.tensor):
                    gamma[left.rows, ..., right.rows] += weight * values
        return gamma


@cache
def _without_spectators(indices: str) -> str:
    return "".join(index for index in indices if index not in "ijab")


def _operators() -> Iterator[tuple[dict[str, str], float]]:
    """Each distinct operator as {index: space}, in the order of its creators and annihilators."""
    pairs = list(product("cav", repeat=2))
    for p, q in pairs:
        yield {"p": p, "q": q}, 1.0
    for (p, q), (r, s) in combinations_with_replacement(pairs, 2):
        yield {"p": p, "r": r, "s": s, "q": q}, 0.5 if (p, q) == (r, s) else 1.0


@cache
def terms(bra: Kind, ket: Kind) -> tuple[Term, ...]:
    """The terms of H that take `ket` to `bra`, but for those on active orbitals alone."""
    return tuple(term for term in all_terms(bra, ket) if set(term.spaces) != {"a"})


@cache
def all_terms(bra: Kind, ket: Kind) -> tuple[Term, ...]:
    """Each operator p+ q or p+ r+ s q with an element between the classes.

    Its operators are brought to the order of `ROLES` and past the ket's holes and particles. With
    the amplitudes (anti)symmetric in those, and h', p' the numbers that it removes,

        factor = sign * h! / (h - h')! * p! / (p - p')! * sqrt(h_bra! p_bra! / (h! p!))

    times 1/2 where both pairs of the integral have the same spaces.
    """
    found = []
    for space, factor in _operators():
        role = {index: ROLES.index((space[index], index in CREATORS)) for index in space}
        new_h, new_p, up, down, old_p, old_h = (
            "".join(index for index in space if role[index] == k) for k in range(len(ROLES))
        )
        holes, particles = ket.holes - len(old_h), ket.particles - len(old_p)  # the spectators
        reached = holes + len(new_h), particles + len(new_p)
        if min(holes, particles) < 0 or reached != (bra.holes, bra.particles):
            continue
        swaps = sum(role[first] > role[second] for first, second in combinations(space, 2))
        # The spectators stand between the term and the indices or the CI vector that it acts on.
        swaps += holes * len(old_p + new_p) + (holes + particles) * len(up + down)
        factor *= (-1) ** swaps * perm(ket.holes, len(old_h)) * perm(ket.particles, len(old_p))
        factor *= sqrt(_orderings(bra) / _orderings(ket))

        def rank(indices: str, space: dict[str, str] = space) -> list[int]:
            return ["cav".index(space[index]) for index in indices]

        # The integrals are real, so one order of their spaces serves all.
        halves = ["".join(sorted(pair, key=rank)) for pair in ("pq", "rs")[: len(space) // 2]]
        integral = "".join(sorted(halves, key=rank))
        found.append(
            Term(
                spaces="".join(space[index] for index in integral),
                integral=integral,
                string="+" * len(up) + "-" * len(down),
                active=up + down,
                bra=new_h + "ij"[:holes] + new_p + "ab"[:particles],
                ket=old_h[::-1] + "ij"[:holes] + old_p[::-1] + "ab"[:particles],
                factor=factor,
            )
        )
    return tuple(found)


def _orderings(kind: Kind) -> int:
    return factorial(kind.holes) * factorial(kind.particles)

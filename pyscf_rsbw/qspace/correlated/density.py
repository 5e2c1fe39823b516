"""One-particle density matrices, from the one-electron terms of the rule that generates H.

A term of H gives sigma[m, ..] += f[p,q] Gamma[m, t.., n] c[n, ..]. Closing it with the bra's
amplitudes and leaving p and q open gives its share of <bra|p+ q|ket>.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import prod

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.qspace.basis.elements import Path, paths
from pyscf_rsbw.qspace.contract import contract
from pyscf_rsbw.qspace.correlated.wavefunction import Piece, Wavefunction
from pyscf_rsbw.qspace.terms import Term, all_terms
from pyscf_rsbw.reference.orbitals import Orbitals
from pyscf_rsbw.support.linalg import Array, slices

SPACES = tuple(p + q for p, q in product("cav", repeat=2))
Paths = Callable[[Sector, str], list[Path]]


@dataclass(frozen=True)
class Density:
    """<bra|ket>, and by the spaces of p and q the normal-ordered <bra|p+ q|ket>.

    Each array is [2, p, q]: alpha + beta, then alpha - beta in the components with M = S.
    """

    overlap: float
    parts: dict[str, Array]

    def matrices(self, orbitals: Orbitals, ncore: int) -> Array:
        """[2, p, q] over all orbitals of `mc`, with the filled core put back."""
        u = orbitals.rotation
        total = np.zeros((2, *orbitals.core_fock.shape))
        for (left, right), part in ((tuple(spaces), part) for spaces, part in self.parts.items()):
            total += u[left] @ part @ u[right].T
        total[0, range(ncore), range(ncore)] += 2 * self.overlap
        return total


def density(
    bra: Wavefunction,
    ket: Wavefunction,
    orbitals: Orbitals,
    limit: int,
    spin: bool = True,
) -> Density:
    """For two states of one spin, with no work array over `limit` elements.

    Without `spin`, alpha - beta is left at zero.
    """
    parts = {spaces: np.zeros((2, *orbitals.shape(spaces))) for spaces in SPACES}
    overlap, routes = 0.0, cache(paths)
    for left, right in product(bra, ket):
        for term in all_terms(left.kind, right.kind):
            spaces = term.spaces_of("pq")
            if len(term.spaces) > 2 or (bra is ket and spaces[0] > spaces[1]):
                continue
            if spaces == "aa":
                overlap += _add_active(term, left, right, parts[spaces], routes, limit, spin)
            else:
                _add_outer(term, left, right, parts[spaces], routes, limit, spin)
    for spaces in parts:
        if bra is ket and spaces[0] > spaces[1]:
            parts[spaces] = parts[spaces[::-1]].transpose(0, 2, 1)
    return Density(overlap, parts)


def _weights(term: Term, bra: Piece, string: Array, ket: Piece, spin: bool) -> Array:
    charge = term.weight(bra.tensor, string, ket.tensor)
    return np.array([charge, term.weight(bra.tensor, string, ket.tensor, True) if spin else 0.0])


def _add_outer(
    term: Term, bra: Piece, ket: Piece, out: Array, routes: Paths, limit: int, spin: bool
) -> None:
    """A term with one active operator or none."""
    for path in routes(ket.sector, term.string):
        if path.sector != bra.sector:
            continue
        if not (weights := _weights(term, bra, path.tensor, ket, spin)).any():
            continue
        gamma = _elements(bra.vectors, path, ket.vectors, limit)
        if abs(gamma).max() < 1e-13:
            continue
        if bra.memo is not None and bra.memo is ket.memo:
            if (key := (term, id(bra.amplitudes), id(ket.amplitudes))) not in bra.memo:
                bra.memo[key] = _closed(term, bra, ket, np.eye(1), out.shape[1:], limit)
            values = gamma.item() * bra.memo[key]
        else:
            values = _closed(term, bra, ket, gamma, out.shape[1:], limit)
        out += np.multiply.outer(weights, values)


def _closed(
    term: Term, bra: Piece, ket: Piece, gamma: Array, shape: tuple[int, ...], limit: int
) -> Array:
    """[p, q], from both amplitudes and Gamma."""
    values = np.zeros(shape)
    square = term.spaces == "vv" and ket.kind.particles == 2 and bra.amplitudes is ket.amplitudes
    if not square or abs(gamma - np.eye(len(gamma))).max() > 1e-12:
        operands = [(bra.amplitudes, "m" + term.bra), (ket.amplitudes, "n" + term.ket)]
        contract([*operands, (gamma, f"m{term.active}n")], (values, "pq"), limit)
        return values
    # This costly case is a symmetric product, in which either particle may be the open one.
    for rows in slices(len(gamma), limit * len(gamma) / bra.amplitudes.size):
        for part in slices(ket.amplitudes.shape[1], limit / prod(ket.amplitudes.shape[2:])):
            matrix = ket.amplitudes[rows, part].reshape(-1, shape[0])
            values += matrix.T @ matrix
    return values


def _elements(bra: Array, path: Path, ket: Array, limit: int) -> Array:
    """<mu|path|nu> as [mu, t.., nu]."""
    width = limit / len(bra) / path.sector.norb ** len(path.steps)
    images = (path.apply(ket[:, part]) for part in slices(ket.shape[1], width))
    return np.concatenate([np.tensordot(bra, image, (0, 0)) for image in images], axis=-1)


def _add_active(
    term: Term, bra: Piece, ket: Piece, out: Array, routes: Paths, limit: int, spin: bool
) -> float:
    """D[t,u] = sum R[mu,nu] <a_t mu|a_u nu>, R being the product of the amplitudes.

    Returns the pieces' overlap.
    """
    routes_between = list(_through(term, bra, ket, routes, spin))
    same = bra.sector == ket.sector and bra.tensor.shape == ket.tensor.shape
    coupling = float(np.vdot(bra.tensor, ket.tensor)) if same else 0.0
    if not routes_between and abs(coupling) < 1e-12:
        return 0.0
    outer = np.zeros((bra.vectors.shape[1], ket.vectors.shape[1]))
    operands = [(bra.amplitudes, "m" + term.bra), (ket.amplitudes, "n" + term.ket)]
    contract(operands, (outer, "mn"), limit)
    overlap, norb = 0.0, ket.sector.norb
    for part in slices(len(outer), limit / norb / max(bra.sector.size, ket.sector.size)):
        left, right = bra.vectors[:, part], ket.vectors @ outer[part].T
        overlap += coupling * np.vdot(left, right) if same else 0.0
        for weights, down, other in routes_between:
            values = np.tensordot(down.apply(left), other.apply(right), ((0, 2), (0, 2)))
            out += np.multiply.outer(weights, values)
    return float(overlap)


def _through(
    term: Term, bra: Piece, ket: Piece, routes: Paths, spin: bool
) -> Iterator[tuple[Array, Path, Path]]:
    """The ways for both sides to lose an electron and meet, with their weights."""
    for left, right in product(routes(bra.sector, "-"), routes(ket.sector, "-")):
        if left.sector == right.sector:
            weights = _weights(term, bra, np.tensordot(left.tensor.T, right.tensor, 1), ket, spin)
            if weights.any():
                yield weights, left, right

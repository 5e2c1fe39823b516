"""Which CAS roots are the targets, and which span P. A root is (2S, index within that spin)."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from pyscf.fci import direct_spin1

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.linalg import Array, best_match
from pyscf_rsbw.options import Options, as_tuple
from pyscf_rsbw.reference.host import Held, Host
from pyscf_rsbw.reference.spectrum import Ladder

Root = tuple[int, int]
Ladders = Mapping[int, Ladder]


def ascending(ladders: Ladders, spins: Sequence[int], irreps: list[int]) -> Iterator[Root]:
    """The roots of those spins and irreps by energy."""

    def roots(spin: int) -> Iterator[Root]:
        return ((spin, root) for root in ladders[spin].roots(irreps))

    return merge(*map(roots, spins), key=lambda root: round(energy(ladders, root), 10))


def energy(ladders: Ladders, root: Root) -> float:
    return ladders[root[0]].energy(root[1])


def identify(states: Sequence[Held], ladders: Ladders) -> list[Root]:
    """The eigenstate that each of `mc`'s states stands for."""
    roots: dict[int, Root] = {}
    # One multiplet may be held twice, with different M.
    for sector in {state.sector for state in states if state.vector is not None}:
        group = {k: s.vector for k, s in enumerate(states) if s.sector == sector}
        roots.update(zip(group, _by_overlap(list(group.values()), sector, ladders), strict=True))
    for k, state in enumerate(states):
        if state.vector is None:
            spins = [s for s in ladders if s >= state.sector.spin and state.spin in (None, s)]
            symmetry = ladders[state.sector.spin].symmetry
            known = symmetry.known and state.irrep is not None
            irreps = [symmetry.irrep(irrep) for irrep in as_tuple(state.irrep) if known]
            for root in islice(ascending(ladders, spins, irreps), state.root, state.root + 1):
                roots[k] = root
    return [roots[k] for k in sorted(roots)]


def _by_overlap(vectors: list[Any], sector: Sector, ladders: Ladders) -> list[Root]:
    candidates: list[Root] = []
    overlaps, missing = [], np.ones(len(vectors))
    for spin, ladder in ladders.items():
        if spin < sector.spin or missing.max() < 0.01:
            continue
        parts = np.array([ladder.basis.component(vector, sector) for vector in vectors])
        weights = (parts**2).sum(axis=1)
        missing -= weights
        present = weights > 0.01
        if not present.any():
            continue
        ladder.cover(parts[present] / np.sqrt(weights[present, None]))
        overlaps.append(parts @ ladder.coefficients)
        candidates += [(spin, root) for root in range(len(ladder.energies))]
    scores = abs(np.hstack(overlaps))
    # A solver that could not tell close spins apart was looking for the lowest of them.
    ranks = np.argsort(np.argsort([energy(ladders, root) for root in candidates]))
    mixed = np.max([(part**2).sum(axis=1) for part in overlaps], axis=0) < 0.9
    scores[mixed] = (scores[mixed] > 0.1) * (1 - 0.5 * ranks / len(ranks))
    return [candidates[k] for k in best_match(scores)]


def by_energy(ladders: Ladders, target: float, tolerance: float) -> Root | None:
    """The root with that energy, if there is one."""
    for root in ascending(ladders, list(ladders), []):
        if energy(ladders, root) > target - tolerance:
            return root if energy(ladders, root) < target + tolerance else None
    return None


def _select(held: list[Root], ladders: Ladders, options: Options, host: Host) -> list[Root]:
    """The states to report: those held first, then the lowest others that the options allow."""
    spins = sorted(
        set(as_tuple(host.fixed_spin if options.spin is None else options.spin))
    ) or list(ladders)
    if not set(spins) <= set(ladders):
        raise ValueError(
            f"The CAS has no states with 2S = {min(set(spins) - set(ladders))}. Choose spin= "
            f"from {list(ladders)}, or enlarge the active space."
        )
    irreps = [ladders[spins[0]].symmetry.irrep(name) for name in as_tuple(options.wfnsym)]
    if options.spin is None and any(spin not in spins for spin, _ in held):
        host.doubt(
            "mc holds a state of another spin than fix_spin_ asked for; it is left out. Raise the "
            "shift of fix_spin_ and run mc again."
        )
    chosen = [
        (spin, root)
        for spin, root in sorted(set(held), key=lambda root: (energy(ladders, root), root))
        if spin in spins and (not irreps or ladders[spin].irrep(root) in irreps)
    ]
    if options.nstates is None:
        for spin in set(as_tuple(options.spin)) - {spin for spin, _ in chosen}:
            chosen += islice(ascending(ladders, [spin], irreps), 1)
    count = options.nstates or max(len(chosen), 1)
    available = sum(ladders[spin].size for spin in spins)
    if len(chosen) < count <= available:
        known = set(chosen)
        others = (root for root in ascending(ladders, spins, irreps) if root not in known)
        chosen += islice(others, count - len(chosen))
        available = len(chosen)
    if available < count:
        raise ValueError(
            f"nstates={count}, but the CAS has only {available} states of the spins and irreps "
            "allowed. Lower nstates, widen spin= or wfnsym=, or enlarge the active space."
        )
    return chosen[:count]


class Choice(NamedTuple):
    """Roots of one spin."""

    reported: list[int]
    targets: list[int]  # those, with their degenerate partners
    model: list[int]  # the block of P


def choose(held: list[Root], ladders: Ladders, options: Options, host: Host) -> dict[int, Choice]:
    reported, choice = _select(held, ladders, options, host), {}
    free = options.spin is None and len(dict(reported)) < len(ladders)
    if free and any(state.spin_mixed for state in host.states):
        host.doubt(
            "A CI vector of mc mixes several spins, and was taken for the lowest state in it. Name "
            "the spins you want with spin=, or use fix_spin_ or pyscf_rsbw.average_spins."
        )
    for spin in sorted(dict(reported)):
        own = sorted(root for other, root in reported if other == spin)
        levels = [ladders[spin].level(root) for root in reversed(own)]
        targets = np.unique(np.concatenate(levels)).tolist()
        choice[spin] = Choice(own, targets, _model_roots(ladders[spin], targets, options.pspace))
    return choice


def _model_roots(ladder: Ladder, targets: list[int], pspace: int | str) -> list[int]:
    if pspace == "targets":
        return targets
    count = ladder.size if pspace == "cas" else min(int(pspace), ladder.size)
    last = ladder.level(count - 1)[-1]
    if targets[-1] > last:
        raise ValueError(
            f"pspace={pspace} leaves out a target with 2S = {ladder.sector.spin}. Set pspace to "
            f'{targets[-1] + 1} or more, or to "targets".'
        )
    return list(range(last + 1))


def densities(ladders: Ladders, roots: list[Root]) -> Array:
    """The spin-free one-particle density matrix of each root."""
    matrices = []
    for spin, root in roots:
        sector, vector = ladders[spin].sector, ladders[spin].vectors([root]).ravel()
        matrices.append(direct_spin1.make_rdm1(vector, sector.norb, sector.electrons))
    return np.array(matrices)

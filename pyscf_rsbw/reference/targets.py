"""Which CAS roots are the targets, and which span P."""

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.options import Options, require_parity
from pyscf_rsbw.reference.host import Host
from pyscf_rsbw.reference.solvers import Held
from pyscf_rsbw.reference.spectrum import Root, Roots, Spectrum, each_spin
from pyscf_rsbw.reference.spin_states import magnetic_roots
from pyscf_rsbw.support.checks import as_tuple
from pyscf_rsbw.support.linalg import best_match


def ascending(spectrum: Spectrum, spins: Sequence[int], irreps: list[int]) -> Iterator[Root]:
    """The roots of those spins and irreps by energy."""

    def roots(spin: int) -> Iterator[Root]:
        return ((spin, root) for root in spectrum[spin].roots(irreps))

    each_spin(spectrum, spins, lambda of_spin: of_spin.solve(1))
    yield from merge(*map(roots, spins), key=lambda root: round(energy(spectrum, root), 10))


def energy(spectrum: Spectrum, root: Root) -> float:
    return spectrum[root[0]].energy(root[1])


def identify(states: Sequence[Held], spectrum: Spectrum) -> list[Root]:
    """The eigenstate that each of `mc`'s states stands for."""
    found: dict[int, Root] = {}
    # One multiplet may be held twice, with different M.
    for sector in {state.sector for state in states if state.vector is not None}:
        group = {k: s.vector for k, s in enumerate(states) if s.sector == sector}
        found.update(zip(group, _by_overlap(list(group.values()), sector, spectrum), strict=True))
    for k, state in enumerate(states):
        if state.vector is None:
            spins = [s for s in spectrum if s >= state.sector.spin and state.spin in (None, s)]
            irreps = _irreps(state, spectrum)
            for root in islice(ascending(spectrum, spins, irreps), state.root, state.root + 1):
                found[k] = root
    return [found[k] for k in sorted(found)]


def _by_overlap(vectors: list[Any], sector: Sector, spectrum: Spectrum) -> list[Root]:
    candidates: list[Root] = []
    overlaps, missing = [], np.ones(len(vectors))
    for spin, roots in spectrum.items():
        if spin < sector.spin or missing.max() < 0.01:
            continue
        parts = np.array([roots.basis.component(vector, sector) for vector in vectors])
        weights = (parts**2).sum(axis=1)
        missing -= weights
        present = weights > 0.01
        if not present.any():
            continue
        roots.cover(parts[present] / np.sqrt(weights[present, None]))
        overlaps.append(parts @ roots.coefficients)
        candidates += [(spin, root) for root in range(len(roots.energies))]
    scores = abs(np.hstack(overlaps))
    # A solver that could not tell close spins apart was looking for the lowest of them.
    ranks = np.argsort(np.argsort([energy(spectrum, root) for root in candidates]))
    mixed = np.max([(part**2).sum(axis=1) for part in overlaps], axis=0) < 0.9
    scores[mixed] = (scores[mixed] > 0.1) * (1 - 0.5 * ranks / len(ranks))
    return [candidates[k] for k in best_match(scores)]


def by_energy(spectrum: Spectrum, target: float, tolerance: float, state: Held) -> list[Root]:
    """The roots with that energy, those of the state's spin and irrep first."""
    below = takewhile(
        lambda root: energy(spectrum, root) < target + tolerance,
        ascending(spectrum, list(spectrum), []),
    )
    found = [root for root in below if energy(spectrum, root) > target - tolerance]
    spin, irreps = (
        state.spin if state.vector is None else state.vector_spin,
        _irreps(state, spectrum),
    )
    return sorted(found, key=lambda r: (r[0] != spin, spectrum[r[0]].irrep(r[1]) not in irreps))


def _irreps(state: Held, spectrum: Spectrum) -> list[int]:
    """The irrep that the state's solver keeps to, if we know it."""
    symmetry = spectrum[state.sector.spin].symmetry
    usable = symmetry.known and (symmetry.group or not isinstance(state.irrep, str))
    return [symmetry.irrep(irrep) for irrep in as_tuple(state.irrep) if usable]


def _select(held: list[Root], spectrum: Spectrum, options: Options, host: Host) -> list[Root]:
    """The states to report: those held first, then the lowest others that the options allow."""
    if host.sought:
        return identify(host.sought, spectrum)
    if options.spin == "magnetic":
        return magnetic_roots(spectrum, held)
    spins = sorted(
        set(as_tuple(host.fixed_spin if options.spin is None else options.spin))
    ) or list(spectrum)
    if not set(spins) <= set(spectrum):
        missing = min(set(spins) - set(spectrum))
        require_parity(missing, host.nelec, "spin")
        raise ValueError(
            f"The CAS has no states with 2S = {missing}. Choose spin= from {list(spectrum)}, or "
            "enlarge the active space."
        )
    symmetry, names = spectrum[spins[0]].symmetry, as_tuple(options.wfnsym)
    irreps = [symmetry.irrep(name, host.mol.groupname) for name in names]
    if not symmetry.group and any(isinstance(name, str) for name in names):
        host.doubt(
            f"wfnsym was read in {host.mol.groupname}, which is PySCF's guess at the group of the "
            "FCIDUMP and may be wrong. Give the irrep's id as in mol.irrep_id, where 0 is totally "
            "symmetric; these are not Molpro's numbers."
        )
    if options.spin is None and any(spin not in spins for spin, _ in held):
        host.doubt(
            "mc holds a state of another spin than fix_spin_ asked for; it is left out. Raise the "
            "shift of fix_spin_ and run mc again."
        )
    chosen = [
        (spin, root)
        for spin, root in sorted(set(held), key=lambda root: (energy(spectrum, root), root))
        if spin in spins and (not irreps or spectrum[spin].irrep(root) in irreps)
    ]
    if options.nstates is None:
        for spin in set(as_tuple(options.spin)) - {spin for spin, _ in chosen}:
            chosen += islice(ascending(spectrum, [spin], irreps), 1)
    count = options.nstates or max(len(chosen), 1)
    available = sum(spectrum[spin].size for spin in spins)
    if len(chosen) < count <= available:
        known = set(chosen)
        others = (root for root in ascending(spectrum, spins, irreps) if root not in known)
        chosen += islice(others, count - len(chosen))
        available = len(chosen)
    if not available:
        raise ValueError(
            f"wfnsym={options.wfnsym!r} leaves only 0 states of the spins allowed in this CAS. "
            "Choose another irrep, or enlarge the active space."
        )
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


def choose(held: list[Root], spectrum: Spectrum, options: Options, host: Host) -> dict[int, Choice]:
    reported, choice = _select(held, spectrum, options, host), {}
    free = options.spin is None and len(dict(reported)) < len(spectrum)
    if free and any(state.spin_mixed for state in host.states):
        host.doubt(
            "A CI vector of mc mixes several spins, and was taken for the lowest state in it. Name "
            "the spins you want with spin=, or use fix_spin_ or pyscf_rsbw.average_spins."
        )
    for spin in sorted(dict(reported)):
        numbers = sorted(root for other, root in reported if other == spin)
        levels = [spectrum[spin].level(root) for root in reversed(numbers)]
        targets = np.unique(np.concatenate(levels)).tolist()
        choice[spin] = Choice(
            numbers, targets, _model_roots(spectrum[spin], targets, options.pspace)
        )
    return choice


def _model_roots(roots: Roots, targets: list[int], pspace: int | str) -> list[int]:
    if pspace == "targets":
        return targets
    count = roots.size if pspace == "cas" else min(int(pspace), roots.size)
    last = roots.level(count - 1)[-1]
    if targets[-1] > last:
        raise ValueError(
            f"pspace={pspace} leaves out a target with 2S = {roots.sector.spin}. Set pspace to "
            f'{targets[-1] + 1} or more, or to "targets".'
        )
    return list(range(last + 1))

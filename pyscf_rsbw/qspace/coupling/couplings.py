"""The contracted classes as lists of poles: <beta|H|alpha> and d_beta."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyscf_rsbw.integrals.base import ALL
from pyscf_rsbw.qspace.basis.classes import CAS, ExcitationClass, Group, describe
from pyscf_rsbw.qspace.coupling.merging import merged
from pyscf_rsbw.qspace.coupling.vertex import Vertex
from pyscf_rsbw.qspace.terms import Term, terms
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.reference.orbitals import Orbitals
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory.partition import Merger, Perturbers

BATCH = 250_000
"""Integrals in one batch. The RS and BW steps pass over it several times, so it fits the cache."""

Cuts = tuple[slice, slice]


@dataclass(frozen=True)
class Batch(Perturbers):
    """Perturbers that know their place in their class."""

    group: Group
    rows: Array
    cuts: Cuts  # of the holes and of the particles


Classes = Sequence[tuple[ExcitationClass, ExcitationClass]]


def perturbers(reference: Reference, classes: Classes, scratch: Scratch) -> list[list[Batch]]:
    """The perturbers of one kind for each (class, P) pair. All pairs share the integrals."""
    found: list[list[Batch]] = [[] for _ in classes]
    for vertices, cuts, integrals, energies in packed_integrals(reference, _vertices(classes)):
        for k, vertex in vertices.items():
            found[k].append(_batch(vertex, cuts, integrals, energies, scratch))
    return found


def fewer_perturbers(
    reference: Reference, classes: Classes, scratch: Scratch
) -> list[list[Perturbers]]:
    """The same for energies alone, where distant ones may be merged."""
    found: list[list[Perturbers]] = [[] for _ in classes]
    kind = classes[0][0].kind
    for vertices, cuts, integrals, energies in packed_integrals(reference, _vertices(classes)):
        few = None
        if kind.holes + kind.particles > 1:
            few = merged(integrals, energies, list(vertices.values()))
        for k, vertex in vertices.items():
            if few is None:
                found[k].append(_batch(vertex, cuts, integrals, energies, scratch))
                continue
            w = scratch.put(vertex.couplings(few.integrals))
            found[k].append(Merger(kind.label, w, vertex.inner, few.energies, lambda _: "distant"))
            if few.kept.size:
                w = scratch.put(vertex.couplings(integrals[:, few.kept]))
                name = partial(_name, vertex.member, vertex.group, cuts, few.kept)
                found[k].append(Perturbers(kind.label, w, vertex.inner, energies[few.kept], name))
    return found


def _vertices(classes: Classes) -> list[list[Vertex]]:
    return [[Vertex(member, group, model) for group in member.groups] for member, model in classes]


def packed_integrals(
    reference: Reference, vertices: Sequence[Sequence[Vertex]]
) -> Iterator[tuple[dict[int, Vertex], Cuts, Array, Array]]:
    """Integrals [k, n] and orbital energies [n], with the vertex that they serve in each list."""
    by_spins: dict[tuple[int, int], dict[int, Vertex]] = {}
    for k, vertex in ((k, v) for k, some in enumerate(vertices) for v in some if v.channels):
        by_spins.setdefault((vertex.group.holes.spin, vertex.group.particles.spin), {})[k] = vertex
    if not by_spins:
        return
    rules = terms(vertex.member.kind, CAS)
    for cuts in integral_batches(reference.orbitals, rules):
        integrals = np.concatenate([_integrals(reference, term, cuts) for term in rules])
        for served in by_spins.values():
            first = next(iter(served.values()))
            packed = first.group.particles.pack(first.group.holes.pack(integrals, 1), 2)
            energies = first.member.orbital_energies(first.group, cuts).ravel()
            yield served, cuts, packed.reshape(len(integrals), -1), energies


def _batch(
    vertex: Vertex, cuts: Cuts, integrals: Array, energies: Array, scratch: Scratch
) -> Batch:
    w, label = scratch.put(vertex.couplings(integrals)), vertex.member.kind.label
    name = partial(_name, vertex.member, vertex.group, cuts, range(len(energies)))
    return Batch(label, w, vertex.inner, energies, name, vertex.group, vertex.rows, cuts)


def _name(
    outer: ExcitationClass, group: Group, cuts: Cuts, places: Array | range, index: int
) -> str:
    holes, particles = group.holes.orbitals[:, cuts[0]], group.particles.orbitals[:, cuts[1]]
    i, a = divmod(int(places[index]), particles.shape[1])
    return describe(outer.orbitals, holes[:, i], particles[:, a])


def integral_batches(orbitals: Orbitals, rules: Sequence[Term]) -> list[Cuts]:
    """The integrals of a class are cut along a lone hole or particle."""
    ncore, ncas, nvir = orbitals.shape("cav")
    first = rules[0]
    holes, particles = map(first.spaces_of(first.bra).count, "cv")
    size = ncore**holes * nvir**particles * sum(ncas ** len(term.active) for term in rules)
    if holes == 1:
        return [(part, ALL) for part in slices(ncore, BATCH * ncore / size)]
    if particles == 1:
        return [(ALL, part) for part in slices(nvir, BATCH * nvir / size)]
    return [(ALL, ALL)]


def term_cuts(term: Term, cuts: Sequence[slice]) -> tuple[slice, ...]:
    return tuple({"c": cuts[0], "a": ALL, "v": cuts[1]}[space] for space in term.spaces)


def _integrals(reference: Reference, term: Term, cuts: Cuts) -> Array:
    """[active orbitals, holes, particles]."""
    index, (ncas, nvir) = term_cuts(term, cuts), reference.orbitals.shape("av")
    if len(index) == 2:
        values = reference.orbitals.one_electron(term.spaces)[index]
    else:
        values = reference.integrals.eri(term.spaces, index)
    values = np.einsum(f"{term.integral}->{term.active}{term.bra}", values)
    columns = len(range(nvir)[cuts[1]]) ** term.spaces.count("v")
    return values.reshape(ncas ** len(term.active), -1, columns)

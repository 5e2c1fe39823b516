"""H times a vector in P + Q, with no stored Q-Q matrix."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from math import prod
from threading import Lock

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import CAS, ExcitationClass
from pyscf_rsbw.qspace.product.arrangement import Amplitudes, Batch, batches, columns_of, own_spaces
from pyscf_rsbw.qspace.product.axes import Joint
from pyscf_rsbw.qspace.product.choice import Links, Pair, chosen_links
from pyscf_rsbw.qspace.product.dyall import Dyall
from pyscf_rsbw.qspace.product.kernel import batched
from pyscf_rsbw.qspace.product.ladder import Ladder
from pyscf_rsbw.qspace.product.links import Use
from pyscf_rsbw.qspace.product.operands import Operands
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.threads import each, sharing
from pyscf_rsbw.support.thresholds import AVERAGING
from pyscf_rsbw.theory.space import STEP_COST, Request, Sweep

STAGES = {CAS.label: 0, "1h": 1, "1p": 1, "2h": 2, "1h1p": 2}
"""A sweep relaxes the state, then its orbitals, and last the other classes, which mostly follow."""
SIDE_BY_SIDE = 4
"""In buffers, the unpacked amplitudes of the states that pass through the links together."""


class _Product:
    """That of one state, which is summed in `total`."""

    def __init__(self, tiling: Tiling, request: Request) -> None:
        self.tiling, self.cas = tiling, tiling.layout.classes[0]
        self.sweep = request if isinstance(request, Sweep) else None
        self.vector = request.vector if isinstance(request, Sweep) else request
        self.in_cas = not self.sweep and not self.vector[tiling.parts[self.cas].stop :].any()
        self.total = np.zeros(len(self.vector), self.vector.dtype)

    def pairs(self) -> Iterator[tuple[int, int, Array, Array]]:
        """What the ladder takes."""
        tiling = self.tiling
        for member in (member for member in tiling.parts if member.kind.particles == 2):
            for patch, *views in tiling.views(member, self.vector, self.total):
                label = patch.label ^ patch.hole_label ^ tiling.irrep
                source, target = (view.reshape(-1, view.shape[2]) for view in views)
                yield patch.group.particles.spin, label, source, target


class Hamiltonian:
    """H less the core energy, for the states of several `tilings`, which share their set-up.

    A `dtype` of single precision applies to the large terms within Q. The small classes stay
    double; with `exact_fields`, so do the couplings to the CAS, the orbital energies, the active
    Hamiltonian and the mean fields. The links are chosen for so many `products` with each state.
    """

    def __init__(
        self,
        reference: Reference,
        tilings: Sequence[Tiling],
        scratch: Scratch,
        dtype: DTypeLike = float,
        progress: Callable[[str], None] = lambda _: None,
        products: int = 1,
        exact_fields: bool = True,
    ) -> None:
        self.tilings, self.dtype, self._progress, self._scratch = tilings, dtype, progress, scratch
        self.vector_dtype = float if exact_fields else dtype
        self.hole_energy: Array | None = None
        self._dyall = Dyall(tilings, reference.integrals, self.vector_dtype)
        labels, irreps = tilings[0].labels, dict[Pair, list[int]]()
        self._ladder = None
        if any(member.kind.particles == 2 for tiling in tilings for member in tiling.parts):
            self._ladder = Ladder(reference.integrals, scratch, dtype, labels.orbitals["v"])
        for tiling in tilings:
            for ket, bra in combinations_with_replacement(map(tiling.linked, tiling.parts), 2):
                irreps.setdefault((bra, ket), []).append(tiling.irrep)
        self._unpacked = max(sum(map(t.unpacked_size, t.parts)) for t in tilings)
        self._together = max(SIDE_BY_SIDE * scratch.buffer // self._unpacked, 1)
        uses = {
            pair: Use(self._precision(*pair), exact_fields, x, min(len(x), self._together))
            for pair, x in irreps.items()
        }
        self._links = chosen_links(uses, products, Operands(reference, labels, scratch), progress)
        self._columns = cache(lambda t, x: list(columns_of(t, x, self._widest(t, x))))

    def lower_holes(self, x: Array) -> None:
        """From now on it is H - sum X_ij n_ij, where n counts holes."""
        self.hole_energy, labels = x, self.tilings[0].labels
        for (bra, ket), links in self._links.items():
            if bra is ket and bra.kind.holes:
                spectators = "i" * (bra.kind.holes - 1) + "ab"[: bra.kind.particles]
                # Packing the result shares it out between two holes.
                matrix = (-bra.kind.holes * x).astype(self._precision(bra, bra))
                links[spectators].members.append(_HoleLink(matrix, labels.stack(bra, "c")))

    def allow_sweeps(self) -> None:
        self._dyall.diagonalise(self.dtype)

    def release(self) -> None:
        """Give back the memory of its terms, after the last product."""
        del self._links, self._ladder, self._dyall, self._columns

    def _precision(self, bra: ExcitationClass, ket: ExcitationClass) -> DTypeLike:
        large = max(prod(bra.shape), prod(ket.shape)) >= AVERAGING
        if ket.kind is not CAS:
            return self.dtype if large else float
        # No mean field reaches these classes from the CAS, so nothing cancels.
        return self.vector_dtype if large and bra.kind.holes + bra.kind.particles > 2 else float

    def _between(self, start: ExcitationClass, end: ExcitationClass) -> dict[str, Links]:
        return self._links.get((end, start)) or self._links.get((start, end), {})

    def cost(self, k: int) -> float:
        """The multiplications in one product with state k."""
        tiling = self.tilings[k]
        pairs = product(map(tiling.linked, tiling.parts), repeat=2)
        total = sum(links.cost for pair in pairs for links in self._between(*pair).values())
        paired = sum(p.stop - p.start for m, p in tiling.parts.items() if m.kind.particles == 2)
        return total + (self._ladder.cost(paired) if self._ladder else 0.0)

    def on_all_cores(self) -> AbstractContextManager[object]:
        """For many products. A ladder that is read or rebuilt needs the threads of BLAS instead."""
        streamed = self._ladder is not None and not self._ladder.in_memory
        return sharing(0.0 if streamed else sum(map(self.cost, range(len(self.tilings)))))

    def multiply(self, requests: Mapping[int, Request]) -> dict[int, Array]:
        """H times one vector for each of several states, in the precision of that vector."""
        costs = {k: self.cost(k) for k in requests}
        work, alike = sum(costs.values()), dict[object, list[_Product]]()
        products = {k: _Product(self.tilings[k], request) for k, request in requests.items()}
        for state in (products[k] for k in sorted(requests, key=lambda k: -costs[k])):
            alike.setdefault((state.cas, state.sweep is None, state.in_cas), []).append(state)
        # One state at a time needs least memory, and the cores then share its links.
        most = self._scratch.workers(2 * self._unpacked * np.dtype(self.dtype).itemsize)
        count = min(most, self._together)
        tasks = [states[part] for states in alike.values() for part in slices(len(states), count)]
        each(self._multiply, tasks, work, most / max(map(len, tasks)))
        if self._ladder is not None:
            self._ladder.apply([x for state in products.values() for x in state.pairs()])
        return {k: state.total for k, state in products.items()}

    def _multiply(self, states: list[_Product]) -> None:
        """Without the ladder, for like requests of one spin.

        In a sweep, each stage of classes first takes in what those before it have changed. So
        every link is still applied once in each direction.
        """
        first, sources = states[0], dict[tuple[Tiling, ExcitationClass], Array]()
        members = [(state, member) for state in states for member in state.tiling.parts]
        stage = {m: STAGES.get(m.kind.label, 3) if first.sweep else 0 for _, m in members}
        # What the CAS alone gives is w, which needs the precision of its links.
        dtypes = {m: self._precision(m, first.cas if first.in_cas else m) for m in stage}

        def unpack(task: tuple[_Product, ExcitationClass]) -> None:
            state, member = task
            tiling, vector, total, sweep = state.tiling, state.vector, state.total, state.sweep
            part = tiling.parts[member]
            if sweep:
                vector[part] += total[part]
                energy = sweep.energies[list(tiling.parts).index(member)]
                self._dyall.solve(tiling, member, vector, energy, self.hole_energy)
                vector[sweep.fixed] = 0.0
            if vector[part].any():
                sources[tiling, member] = tiling.unpack(member, vector, dtypes[member])
                self._dyall.add(tiling, member, vector, sweep.origin if sweep else 0.0, total)

        def directions() -> Iterator[Pair]:
            known = ((s.tiling, m) for s, m in members if (s.tiling, m) in sources)
            return ((start, end) for tiling, start in known for end in tiling.parts)

        for number in sorted(set(stage.values())):
            forward = [(start, end) for start, end in directions() if stage[end] == number]
            self._add_links(states, sources, forward, dtypes)
            present = [(state, m) for state, m in members[::-1] if stage[m] == number]
            size = sum(member.size for _, member in present) / first.tiling.labels.order
            each(unpack, present, STEP_COST * size)
        rest = [(start, end) for start, end in directions() if stage[start] >= stage[end]]
        self._add_links(states, sources, rest, dtypes)

    def _add_links(
        self,
        states: list[_Product],
        sources: Amplitudes,
        directions: list[Pair],
        dtypes: Mapping[ExcitationClass, DTypeLike],
    ) -> None:
        """The links from one class to another, for each of `directions`."""
        # By spectators, by the class that they end in, and by the class that they start in.
        routes: dict[str, dict[ExcitationClass, dict[ExcitationClass, Links]]] = {}
        totals, linked = {state.tiling: state.total for state in states}, states[0].tiling.linked
        for start, end in directions:
            for spectators, links in self._between(linked(start), linked(end)).items():
                routes.setdefault(spectators, {}).setdefault(end, {})[start] = links
        locks = {end: Lock() for ends in routes.values() for end in ends}
        targets = {(t, m): t.zeros(m, dtypes[m]) for t in totals for m in t.parts if m in locks}

        def dearness(batch: Batch, end: ExcitationClass) -> float:
            starts = routes[batch.spectators][end].items() if end in batch else ()
            return sum(links.cost for start, links in starts if start in batch)

        def of_batch(batch: Batch) -> None:
            ends = {end: to_end for end, to_end in routes[batch.spectators].items() if end in batch}
            starts = {start for to_end in ends.values() for start in to_end if start in batch}
            known = {start: batch.gather(start, sources, dtypes[start]) for start in starts}

            def of_end(end: ExcitationClass) -> None:
                if (matrix := batch.zeros(end, dtypes[end])).size:
                    for start in (start for start in ends[end] if start in known):
                        source = known[start][:, batch.shared(start, end)]
                        target = matrix[:, batch.shared(end, start)]
                        pair = linked(end), linked(start)
                        self._apply(ends[end][start], pair, source, target, batch.label)
                    with locks[end]:
                        batch.scatter(end, matrix, targets)

            each(of_end, sorted(ends, key=lambda end: -dearness(batch, end)), costs[batch])
            self._progress("H times a vector")

        costs: dict[Batch, float] = {}
        for spectators, ends in routes.items():
            columns = [part for tiling in totals for part in self._columns(tiling, spectators)]
            found = list(batches(columns, self._widest(states[0].tiling, spectators)))
            per_state = sum(batch.width for batch in found) / len(states)
            costs |= {b: b.width / per_state * sum(dearness(b, end) for end in ends) for b in found}
        work, dearest = sum(costs.values()), sorted(costs, key=lambda batch: -costs[batch])
        each(of_batch, dearest, work, 1 + self._scratch.workers(0))  # the reserve holds two

        def pack(key: tuple[Tiling, ExcitationClass]) -> None:
            key[0].add_packed(key[1], targets.pop(key), totals[key[0]])

        each(pack, list(targets)[::-1], work)

    def _apply(self, links: Links, pair: Pair, source: Array, target: Array, label: int) -> None:
        """To the first class of `pair`. In single precision, a small class is rounded."""
        if not source.size:
            return
        adjoint = pair not in self._links
        dtype = self._precision(*(pair[::-1] if adjoint else pair))
        source = source.astype(dtype, copy=False)
        total = target if target.dtype == dtype else np.zeros_like(target, dtype)
        for link in links.members:
            link.apply(*((total, source) if adjoint else (source, total)), label, adjoint)
        if total is not target:
            target += total

    def _widest(self, tiling: Tiling, spectators: str) -> float:
        """The columns of one batch."""
        holes, particles = (sum(x in spectators for x in letters) for letters in ("ij", "ab"))
        rows = [
            max(tiling.labels.stack(tiling.linked(m), own_spaces(m, spectators)).sizes.values())
            for m in tiling.parts
            if m.kind.holes >= holes and m.kind.particles >= particles
        ]
        return max(self._scratch.buffer / 2 / max(rows), 1)


@dataclass(frozen=True)
class _HoleLink:
    """A matrix on the first hole of a class."""

    matrix: Array
    stack: Joint

    def apply(self, ket: Array, bra: Array, label: int, adjoint: bool) -> None:
        targets = self.stack.views(bra, label)
        for a, source in self.stack.views(ket, label).items():
            holes = self.stack.second.positions(a ^ label)
            targets[a] += batched(self.matrix[holes[:, None], holes], source)

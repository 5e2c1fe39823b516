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
from pyscf_rsbw.qspace.product.arrangement import Columns, batches, own_spaces
from pyscf_rsbw.qspace.product.axes import Joint
from pyscf_rsbw.qspace.product.choice import Links, Pair, chosen_links
from pyscf_rsbw.qspace.product.dyall import Dyall
from pyscf_rsbw.qspace.product.kernel import batched
from pyscf_rsbw.qspace.product.ladder import Ladder
from pyscf_rsbw.qspace.product.links import Use
from pyscf_rsbw.qspace.product.operands import Operands
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.threads import each, sharing
from pyscf_rsbw.support.thresholds import AVERAGING
from pyscf_rsbw.theory.space import STEP_COST, Request, Sweep

Amplitudes = dict[ExcitationClass, Array]
STAGES = {CAS.label: 0, "1h": 1, "1p": 1, "2h": 2, "1h1p": 2}
"""A sweep relaxes the state, then its orbitals, and last the other classes, which mostly follow."""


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
        uses = {pair: Use(self._precision(*pair), exact_fields, x) for pair, x in irreps.items()}
        self._links = chosen_links(uses, products, Operands(reference, labels, scratch), progress)
        self._batches = cache(self._all_batches)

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
        del self._links, self._ladder, self._dyall, self._batches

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
        order = sorted(requests, key=lambda k: -costs[k])
        # One state at a time needs least memory, and the cores then share its links.
        unpacked = max(sum(map(tiling.unpacked_size, tiling.parts)) for tiling in self.tilings)
        most = self._scratch.workers(2 * unpacked * np.dtype(self.dtype).itemsize)

        def of_state(k: int) -> Array:
            return self._product(self.tilings[k], requests[k])

        products = dict(zip(order, each(of_state, order, sum(costs.values()), most), strict=True))
        if self._ladder is not None:
            self._ladder.apply([x for k in order for x in self._pairs(k, requests[k], products[k])])
        return {k: products[k] for k in requests}

    def _pairs(
        self, k: int, request: Request, total: Array
    ) -> Iterator[tuple[int, int, Array, Array]]:
        """What the ladder takes."""
        tiling, vector = self.tilings[k], request.vector if isinstance(request, Sweep) else request
        for member in (member for member in tiling.parts if member.kind.particles == 2):
            for patch, *views in tiling.views(member, vector, total):
                label = patch.label ^ patch.hole_label ^ tiling.irrep
                source, target = (view.reshape(-1, view.shape[2]) for view in views)
                yield patch.group.particles.spin, label, source, target

    def _product(self, tiling: Tiling, request: Request) -> Array:
        """Without the ladder.

        In a sweep, each stage of classes first takes in what those before it have changed. So
        every link is still applied once in each direction.
        """
        sweep = request if isinstance(request, Sweep) else None
        vector = request.vector if isinstance(request, Sweep) else request
        members, sources, total = list(tiling.parts), Amplitudes(), np.zeros_like(vector)
        stage = {m: STAGES.get(m.kind.label, 3) if sweep else 0 for m in members}
        in_cas = not sweep and not vector[tiling.parts[members[0]].stop :].any()
        # What the CAS alone gives is w, which needs the precision of its links.
        dtypes = {m: self._precision(m, members[0] if in_cas else m) for m in members}

        def unpack(member: ExcitationClass) -> None:
            part = tiling.parts[member]
            if sweep:
                vector[part] += total[part]
                energy = sweep.energies[members.index(member)]
                self._dyall.solve(tiling, member, vector, energy, self.hole_energy)
                vector[sweep.fixed] = 0.0
            if vector[part].any():
                sources[member] = tiling.unpack(member, vector, dtypes[member])
                self._dyall.add(tiling, member, vector, sweep.origin if sweep else 0.0, total)

        for number in sorted(set(stage.values())):
            present = [member for member in members[::-1] if stage[member] == number]
            self._add_links(tiling, sources, list(product(sources, present)), dtypes, total)
            size = sum(member.size for member in present) / tiling.labels.order
            each(unpack, present, STEP_COST * size)
        rest = [(a, b) for a in members if a in sources for b in members if stage[a] >= stage[b]]
        self._add_links(tiling, sources, rest, dtypes, total)
        return total

    def _add_links(
        self,
        tiling: Tiling,
        sources: Amplitudes,
        directions: list[Pair],
        dtypes: Mapping[ExcitationClass, DTypeLike],
        total: Array,
    ) -> None:
        """The links from one class to another, for each of `directions`."""
        # By spectators and by the class that they end in, the links with the class they start in.
        routes: dict[str, dict[ExcitationClass, list[tuple[ExcitationClass, Links]]]] = {}
        for start, end in directions:
            for spectators, links in self._between(*map(tiling.linked, (start, end))).items():
                routes.setdefault(spectators, {}).setdefault(end, []).append((start, links))
        targets = {end: tiling.zeros(end, dtypes[end]) for ends in routes.values() for end in ends}
        locks = {end: Lock() for end in targets}

        def of_batch(columns: Columns) -> None:
            ends = routes[columns.spectators]
            starts = {start for found in ends.values() for start, _ in found}
            known = {
                start: columns.gather(tiling.linked(start), sources[start]) for start in starts
            }

            def of_end(end: ExcitationClass) -> None:
                if (matrix := columns.zeros(tiling.linked(end), dtypes[end])).size:
                    for start, links in ends[end]:
                        pair = tiling.linked(end), tiling.linked(start)
                        self._apply(links, pair, known[start], matrix, columns.label)
                    with locks[end]:
                        columns.scatter(pair[0], matrix, targets[end])

            order = sorted(ends, key=lambda end: -sum(links.cost for _, links in ends[end]))
            each(of_end, order, costs[columns])
            self._progress("H times a vector")

        costs: dict[Columns, float] = {}
        for spectators, ends in routes.items():
            found = self._batches(tiling, spectators)
            cost = sum(links.cost for to_end in ends.values() for _, links in to_end)
            costs |= {c: cost * c.width / sum(c.width for c in found) for c in found}
        work, dearest = sum(costs.values()), sorted(costs, key=lambda columns: -costs[columns])
        each(of_batch, dearest, work, 1 + self._scratch.workers(0))  # the reserve holds two
        each(lambda end: tiling.add_packed(end, targets.pop(end), total), list(targets)[::-1], work)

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

    def _all_batches(self, tiling: Tiling, spectators: str) -> list[Columns]:
        holes, particles = (sum(x in spectators for x in letters) for letters in ("ij", "ab"))
        rows = [
            max(tiling.labels.stack(tiling.linked(m), own_spaces(m, spectators)).sizes.values())
            for m in tiling.parts
            if m.kind.holes >= holes and m.kind.particles >= particles
        ]
        return list(batches(tiling, spectators, max(self._scratch.buffer / 2 / max(rows), 1)))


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

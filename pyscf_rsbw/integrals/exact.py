"""Exact integrals, from an array of AO integrals or computed as they are needed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pyscf import ao2mo, scf

from pyscf_rsbw.integrals.base import ALL, Cuts, Integrals, Source, triangle
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import MB, Scratch, Stored

GROUPS = (("ca", "av", "ca", "av"), ("ca", "ca", "cav", "cav"), ("ca", "v", "v", "v"))
"""Each is transformed in one go, when first needed. Second order needs the first alone."""
SYMMETRIES = [(*p, *q) for p in ((0, 1), (1, 0)) for q in ((2, 3), (3, 2))]
SYMMETRIES += [(*order[2:], *order[:2]) for order in SYMMETRIES]


class ExactSource(Source):
    """`eri` holds the AO integrals with eight-fold symmetry; without it they come from `mol`."""

    def __init__(self, mol: Any, eri: Array | None, occupied: Array, scratch: Scratch) -> None:
        super().__init__(occupied, scratch)
        self._mol, self._given = mol, eri

    @cached_property
    def _eri(self) -> Array | None:
        if self._given is None and self.scratch.fits(2 * triangle(triangle(len(self.occupied)))):
            return self.scratch.put(self._mol.intor("int2e", aosym="s8"))
        return self._given

    def potential(self, rotation: Array) -> Array:
        orbitals = self.occupied @ rotation
        return self.of_densities(orbitals @ orbitals.T)

    @cached_property
    def _screening(self) -> Any:
        return scf.hf.SCF(self._mol).init_direct_scf()

    def of_densities(self, densities: Array) -> Array:
        """J - K/2 for one or more symmetric matrices over basis functions."""
        if self._eri is not None:
            coulomb, exchange = scf.hf.dot_eri_dm(self._eri, densities, hermi=1)
        else:
            coulomb, exchange = scf.hf.get_jk(self._mol, densities, vhfopt=self._screening)
        return coulomb - exchange / 2

    def active(self, rotation: Array) -> Array:
        orbitals = self.occupied @ rotation
        return np.concatenate([values for _, values in self.batches([orbitals] * 4)])

    def maker(self) -> Callable[[Scratch], Source]:
        return partial(ExactSource, self._mol.copy(), self._given, self.occupied)

    def transformed(self, core: Array, active: Array, virtual: Array) -> Integrals:
        return ExactIntegrals(self, self._spaces(core, active, virtual))

    @contextmanager
    def _out_of_core(self, orbitals: list[Array], compact: bool) -> Iterator[Stored]:
        memory = max(self.scratch.budget / 2, 2 * 8 * self.scratch.buffer) / MB
        with self.scratch.new_file() as file:
            sizes = {"max_memory": memory, "ioblk_size": min(memory / 8, 256)}
            with self.scratch.for_pyscf():
                ao2mo.outcore.general(
                    self._mol, orbitals, file, compact=compact, verbose=0, **sizes
                )
            yield file["eri_mo"]

    def _rows_at_once(self, row: int) -> float:
        """Each batch costs a pass over the AO integrals, so it takes more than one work array."""
        return (
            np.clip(self.scratch.budget / 8 / 2, self.scratch.buffer, 8 * self.scratch.buffer) / row
        )

    def batches(self, orbitals: list[Array]) -> Iterator[tuple[slice, Array]]:
        """(pq|rs) in batches of p."""
        first, *shape = (space.shape[1] for space in orbitals)
        if self._eri is None:
            with self._out_of_core(orbitals, compact=False) as matrix:
                for rows in slices(first, self.scratch.buffer / np.prod(shape)):
                    values = matrix[rows.start * shape[0] : rows.stop * shape[0]]
                    yield rows, values.reshape(-1, *shape)
            return
        row = shape[0] * (triangle(len(self.occupied)) + shape[1] * shape[2])
        for rows in slices(first, self._rows_at_once(row)):
            batch = orbitals[0][:, rows], *orbitals[1:]
            yield rows, ao2mo.incore.general(self._eri, batch, compact=False).reshape(-1, *shape)

    def panels(self, virtual: Array) -> Iterator[Array]:
        """What `Integrals.panels` gives, for these orbitals."""
        nvir = virtual.shape[1]
        if self._eri is None:
            with self._out_of_core([virtual] * 4, compact=True) as matrix:
                for a in range(nvir):
                    yield matrix[triangle(a) : triangle(a + 1), : triangle(a + 1)]
            return
        for rows in slices(nvir, self._rows_at_once(2 * nvir * triangle(len(virtual)))):
            lower = virtual[:, : rows.stop]
            # The sign stops PySCF from packing the first pair when its two halves are equal.
            values = ao2mo.incore.general(self._eri, (-virtual[:, rows], lower, lower, lower))
            values = values.reshape(-1, rows.stop, triangle(rows.stop))
            for a, panel in enumerate(values, start=rows.start):
                yield -panel[: a + 1, : triangle(a + 1)]


class ExactIntegrals(Integrals):
    """Transforms each of `GROUPS` when it is first needed."""

    def __init__(self, source: ExactSource, orbitals: dict[str, Array]) -> None:
        super().__init__(orbitals, source.scratch)
        self._source = source
        self._groups: dict[tuple[str, ...], Stored] = {}

    def _group(self, group: tuple[str, ...]) -> Stored:
        if group not in self._groups:
            orbitals = [np.hstack([self.orbitals[space] for space in spaces]) for spaces in group]
            shape = tuple(space.shape[1] for space in orbitals)
            stored = self.scratch.zeros(shape, on_disk=bool(np.prod(shape) > self.scratch.buffer))
            for rows, values in self._source.batches(orbitals):
                stored[rows] = values
            self._groups[group] = stored
        return self._groups[group]

    def eri(
        self, spaces: str, cuts: Cuts = (ALL, ALL, ALL, ALL), dtype: DTypeLike = float
    ) -> Array:
        group, order = next(
            (group, order)
            for group in GROUPS
            for order in SYMMETRIES
            if all(spaces[axis] in held for axis, held in zip(order, group, strict=True))
        )
        index = []
        for axis, held in zip(order, group, strict=True):
            offset = sum(self.shape(held[: held.index(spaces[axis])]))
            part = range(offset, offset + self.shape(spaces)[axis])[cuts[axis]]
            index.append(slice(part.start, part.stop))
        with self._lock:
            stored = self._group(group)
        return stored[tuple(index)].transpose(np.argsort(order)).astype(dtype, copy=False)

    def fields(self, densities: Array) -> Array:
        mo = np.hstack([self.orbitals[space] for space in "cav"])
        return mo.T @ self._source.of_densities(mo @ densities @ mo.T) @ mo

    def rotated(self, rotations: Mapping[str, Array]) -> Integrals:
        return ExactIntegrals(self._source, self._orbitals(rotations))

    def panels(self, dtype: DTypeLike) -> Iterator[Array]:
        return (panel.astype(dtype) for panel in self._source.panels(self.orbitals["v"]))

"""The construction of a span, in reverse: from the adjoints of <mu|g> and of <mu|F|nu> to P and F.

A quantity does not depend on the basis within a span, so only the span's turning counts. The span
is that of the eigenvectors of A = sum_g |g><g| whose eigenvalues s pass the threshold, and a kept
eigenvector k gains |d> <d|dA|k> / (s_k - s_d) from each dropped one. A whole sector cannot turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import step
from pyscf_rsbw.active.spin import step_tensor
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.thresholds import OVERLAP_THRESHOLD, WEAK_DIRECTION

DENSE_SIZE = 1000
"""A whole sector up to this size keeps the adjoint of <mu|F|nu> as a matrix."""

Pieces = Callable[[slice], Array]
"""Makes [CSF, generator] for a few generators."""


class Pulled(NamedTuple):
    """Adjoints. F's active block also gets sum_alpha <bra[:, alpha]|E_tu|alpha>."""

    model: Array  # of P's vectors, [determinant, alpha]
    fock: Array
    bra: Array
    weak: Array  # the part of `model` that comes from directions close to the threshold


class SpanAdjoint:
    """Gathers the adjoints of one span. `energies` are those of the active orbitals.

    With `few`, the amplitudes are expected to reach only a small part of the span.
    """

    def __init__(self, span: Span, energies: Array, few: bool, scratch: Scratch) -> None:
        self._span, self._generators, self._energies = span, span.generators, energies
        self._csfs, self._scratch, self._buffer = CSFBasis(span.sector), scratch, scratch.buffer
        self._fock = self._csfs.shared(span.sector.diagonal(energies))
        self.overlaps = span.overlaps()
        self.overlaps_bar = np.zeros_like(self.overlaps)
        dense = span.csfs is None or span.size <= DENSE_SIZE
        self._h0_bar = np.zeros((span.size * dense,) * 2)
        self._fock_bar = np.zeros((len(energies),) * 2)
        self._reached: list[Array] | None = [] if few and span.metrics else None

    def add_h0(self, left: Array, right: Array) -> None:
        """Add the symmetric part of left right^T to the adjoint of <mu|F|nu>."""
        if self._reached is not None:
            self._reached += [left, right]
        if self._h0_bar.size:
            self._h0_bar += left @ right.T
        else:
            self._add_density(left, right)

    def _in_sector(self, coefficients: Array) -> Array:
        """[mu, k] to [CSF, k], for a whole sector."""
        values = np.zeros((self._csfs.size, coefficients.shape[1]))
        values[self._span.csfs] = coefficients
        return values

    def _add_density(self, left: Array, right: Array) -> None:
        """<left|E_tu|right> = sum <a_t left|a_u right>, over the spins that a_t leads to."""
        sector = self._span.sector
        for part in slices(left.shape[1], self._buffer / sector.size / sector.norb):
            sides = [self._csfs.expand(self._in_sector(side[:, part])) for side in (left, right)]
            for lower in sector.neighbours("-"):
                weight = (step_tensor("-", sector.spin, lower.spin)[..., 0] ** 2).sum()
                matrix = step(sector, "-", lower)
                bra, ket = ((matrix @ side).reshape(lower.size, sector.norb, -1) for side in sides)
                self._fock_bar += weight * (bra @ ket.swapaxes(1, 2)).sum(axis=0)

    def finish(self) -> Pulled:
        h0_bar, pull = (self._h0_bar + self._h0_bar.T) / 2, self._pull
        overlaps_bar = self.overlaps_bar.reshape(self._span.size, -1)
        if self._span.csfs is not None:
            if h0_bar.size:
                self._add_density(np.eye(len(h0_bar)), h0_bar)
            model_bar = pull(lambda part: self._in_sector(overlaps_bar[:, part]))
            return Pulled(model_bar, self._fock_bar, 0 * model_bar, 0 * model_bar)
        route = self._in_generators if self._span.metrics else self._in_csfs
        weights, model_bar, bra, weak = route(overlaps_bar, h0_bar)
        # F's adjoint is sum h0_bar[mu,nu] <mu|E_tu|nu>. Commuting E_tu through the strings in
        # |nu> leaves overlaps that are known, and the transition density from `bra` to P.
        sides = (self._generators.by_string(m) for m in (weights.T, self.overlaps))
        for (string, left), (_, right) in zip(*sides, strict=True):
            for axis, op in enumerate(string, start=1):
                others = [k for k in range(left.ndim) if k != axis]
                sign = 1 if op == "+" else -1
                self._fock_bar += sign * np.tensordot(left, right, (others, others))
        return Pulled(model_bar, self._fock_bar, bra, weak)

    def _pull(self, pieces: Pieces) -> Array:
        return self._generators.adjoint(lambda part: self._csfs.expand(pieces(part)), self._scratch)

    def _in_generators(self, overlaps_bar: Array, h0_bar: Array) -> tuple[Array, ...]:
        """With the overlap matrix S = <g|g'>, which has the eigenvalues of A."""
        generators, span, size = self._generators, self._span, self._generators.size
        overlaps = self.overlaps.reshape(span.size, size)
        # The kept eigenvectors are |k> = G axes = sum_mu |mu> rotation[k, mu]; |d> = G rest.
        axes, rest, rest_fock, kept, dropped = [], [], [], [], []
        for label, (overlap, fock) in span.metrics.items():
            values, vectors = np.linalg.eigh(overlap)
            strong, embedded = values > OVERLAP_THRESHOLD, np.zeros((2, size, len(values)))
            embedded[0, generators.blocks[label]] = vectors
            embedded[1, generators.blocks[label], : (~strong).sum()] = fock @ vectors[:, ~strong]
            axes.append(embedded[0][:, strong] / np.sqrt(values[strong]))
            rest.append(embedded[0][:, ~strong])
            rest_fock.append(embedded[1][:, : (~strong).sum()])
            kept.append(values[strong])
            dropped.append(values[~strong])
        basis, null, null_fock, s_k, s_d = map(np.hstack, (axes, rest, rest_fock, kept, dropped))
        rotation = (overlaps @ basis).T
        x = basis @ rotation  # |mu> = G x
        weights = x @ h0_bar

        # The span's own adjoint is V_bar = G overlaps_bar^T + 2 F V h0_bar, with V = G x. If all
        # dropped s were zero, the generators' would be V overlaps_bar + (1 - V V^T) V_bar x^T:
        #   V overlaps_bar + 2 (F V - V e) h0_bar x^T + G null (x overlaps_bar null)^T.
        # Those just under the threshold add G null turning + G turning^T null^T.
        outside = (overlaps_bar @ null).T
        on_dropped = (s_d[:, None] * outside + 2 * null_fock.T @ weights) @ rotation.T
        turning = on_dropped / (s_k - s_d[:, None]) @ basis.T
        # F commutes through a string, which leaves the energy of its orbitals.
        shifts = generators.net_energies(self._energies)[:, None]
        within = self._within()
        direct = overlaps_bar.T + 2 * shifts * weights
        if within is None:
            left, right = [direct - 2 * weights * span.energies], [x]
        else:
            weights_within = weights @ within
            left = [direct @ within, -2 * weights_within]
            right = [x @ within, x * span.energies @ within]
        left += [x @ outside.T + turning.T, null]
        right += [null, turning.T]
        factors, on_span = np.hstack(left), weights if within is None else weights_within
        vectors = self._combined(np.hstack(right))
        bra = self._pull(lambda part: vectors[:, : on_span.shape[1]] @ on_span[part].T)
        model_bar = self._pull(lambda part: vectors @ factors[part].T)
        start = generators.families[0].root.sector
        model_bar += 2 * start.diagonal(self._energies)[:, None] * bra

        weak = 0 * model_bar
        if (chosen := s_k < WEAK_DIRECTION).any():
            turn = h0_bar @ rotation[chosen].T
            inner, energies = np.split(
                self._combined(x @ np.c_[turn, span.energies[:, None] * turn]), 2, 1
            )
            away = 2 * (self._fock[:, None] * inner - energies)
            weak = self._pull(lambda part: away @ basis[part, chosen].T)
        return weights, model_bar, bra, weak

    def _within(self) -> Array | None:
        """Orthonormal columns [mu, k] that both adjoints lie within, if they are few."""
        if not self._reached or sum(part.shape[1] for part in self._reached) > self._span.size:
            return None
        columns = np.hstack(self._reached)
        return linalg.orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300), 1e-13)

    def _combined(self, coefficients: Array) -> Array:
        """G coefficients, as [CSF, k]."""
        blocks = self._generators.blocks
        vectors = self._generators.combine({k: coefficients[rows] for k, rows in blocks.items()})
        parts = slices(vectors.shape[1], self._buffer / len(vectors))
        return np.hstack([self._csfs.project(vectors[:, part]) for part in parts])

    def _in_csfs(self, overlaps_bar: Array, h0_bar: Array) -> tuple[Array, ...]:
        """With A itself, where the generators outnumber the CSFs."""
        generators, size = self._generators, self._csfs.size
        g, axes, values = np.zeros((size, generators.size)), np.eye(size), np.zeros(size)
        for label, rows, columns in generators.in_csfs(self._csfs):
            g[np.ix_(rows, generators.blocks[label])] = columns
            values[rows], axes[np.ix_(rows, rows)] = np.linalg.eigh(columns @ columns.T)
        strong = values > OVERLAP_THRESHOLD
        kept, null, vectors = (
            axes[:, strong],
            axes[:, ~strong],
            self._csfs.project(self._span.vectors.whole()),
        )
        rotation, principal = kept.T @ vectors, g.T @ kept
        weights = principal / values[strong] @ (rotation @ h0_bar)
        # <d|V_bar|k> / (s_k - s_d), with V_bar = G overlaps_bar^T + 2 F V h0_bar.
        outside = null.T @ g @ overlaps_bar.T + 2 * (null.T * self._fock) @ vectors @ h0_bar
        turning = outside @ rotation.T / (values[strong] - values[~strong, None])
        left = np.hstack([vectors, null, kept @ turning.T])
        right = np.vstack([overlaps_bar, turning @ principal.T, null.T @ g])
        model_bar = self._pull(lambda part: left @ right[:, part])
        bra = self._pull(lambda part: vectors @ weights[part].T)
        weak = 0 * model_bar
        if (chosen := values[strong] < WEAK_DIRECTION).any():
            away = null @ turning[:, chosen]
            weak = self._pull(lambda part: away @ principal[part, chosen].T)
        return weights, model_bar, bra, weak

"""Each stage's adjoint alone, against differences of that stage."""

import numpy as np
import pytest
from pyscf import ao2mo
from pyscf.fci import direct_spin1
from pyscf.lib import logger
from scipy.linalg import expm

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.labels import Labelled
from pyscf_rsbw.gradients.derivative import Derivatives
from pyscf_rsbw.gradients.response.linear import LinearSolver
from pyscf_rsbw.integrals.base import ALL
from pyscf_rsbw.qspace.basis import adjoint, orthonormal
from pyscf_rsbw.qspace.basis.builder import SpanBuilder
from pyscf_rsbw.qspace.coupling.adjoint import _Amplitudes
from pyscf_rsbw.support.log import Log
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory.mixing import MIXINGS
from pyscf_rsbw.theory.partition import Doubles, Iteration, Partition, Perturbers
from tests.gradients.cases import STENCIL, Case


def slope(function, step=1e-4):
    return sum(weight * function(k * step) for k, weight in STENCIL.items()) / step


def symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / 2


@pytest.fixture
def scratch():
    with Scratch(4000) as scratch:
        scratch.reserve(0, "", "")
        yield scratch


@pytest.mark.parametrize(
    ("mixing", "bra", "ket"),
    [*((name, k, k) for name in ("screened", "matrix") for k in range(3)), ("matrix", 0, 2)],
)
def test_the_two_steps(mixing, bra, ket):
    """The lowest perturbers lie in the window of the matrix step."""
    rng = np.random.default_rng(ket)
    f, d = np.array([0.0, 0.2, 0.5]), np.sort(np.r_[0.42, 0.44, rng.uniform(0.45, 2, 28)])
    h, w = np.diag([0.0, 0.25, 0.4]) + 0.02 * symmetric(rng, 3), rng.normal(0, 0.05, (3, 30))
    dh, df, dd = symmetric(rng, 3), symmetric(rng, 3), symmetric(rng, 30)
    dw = rng.normal(size=w.shape)

    def solved(t):
        e0, u = np.linalg.eigh(np.diag(f) + t * df)
        poles, v = np.linalg.eigh(np.diag(d) + t * dd)
        batch = Perturbers("", u.T @ (w + t * dw) @ v, poles, np.zeros(1), str)
        partition = Partition(u.T @ (h + t * dh) @ u, e0, [batch], Doubles(), True)
        return MIXINGS[mixing](partition, None, Iteration(conv_tol=1e-11)), u

    def element(t):
        moved, u = solved(t)
        if bra == ket:
            return moved.solution(ket).energy
        return (start.model.functions.T @ u @ moved.model.heff @ u.T @ start.model.functions)[0, 2]

    start, seed = solved(0)[0], np.zeros((3, 3))
    seed[bra, ket] = 0.5
    h_bar, f_bar, demand = start.reverse(seed + seed.T)
    amplitudes = _Amplitudes(demand, w, d)
    assert mixing == "screened" or amplitudes.inside.any()
    d_bar = sum(left @ right.T for left, right in amplitudes.h0_bar(1))
    found = sum(map(np.vdot, (h_bar, f_bar, d_bar, amplitudes.couplings_bar()), (dh, df, dd, dw)))
    assert found == pytest.approx(slope(element, 1e-5), abs=1e-6)


@pytest.mark.parametrize(
    ("start", "strings", "end", "threshold", "few"),
    [
        (Sector(5, 4, 2), ("", "+-"), Sector(5, 4, 2), 1e-10, False),
        (Sector(5, 4, 0), ("--",), Sector(5, 2, 2), 0.3, False),
        (Sector(4, 4, 2), ("+", "-++"), Sector(4, 5, 1), 4.0, False),
        (Sector(7, 6, 0), ("-", "+--"), Sector(7, 5, 1), 0.1, True),
        (Sector(4, 4, 2), ("+", "-++"), Sector(4, 5, 3), None, False),
        (Sector(6, 6, 0), ("++",), Sector(6, 8, 0), 0.3, False),
    ],
    ids=["1h1p", "2p", "1h", "1p", "whole sector", "2h"],
)
def test_a_span(start, strings, end, threshold, few, scratch, monkeypatch):
    """A high threshold drops directions that are far from zero, so that their terms show."""
    for module in (adjoint, orthonormal):
        monkeypatch.setattr(module, "OVERLAP_THRESHOLD", threshold)
    monkeypatch.setattr(adjoint, "DENSE_SIZE", 0)
    rng, basis = np.random.default_rng(1), CSFBasis(start)
    model, change = (basis.expand(rng.normal(size=(basis.size, 1))) for _ in range(2))
    model, change = model / np.linalg.norm(model), change / np.linalg.norm(change)
    energies, labels = rng.uniform(0, 1, start.norb), np.zeros(start.norb, dtype=int)
    shift = rng.normal(size=start.norb)

    def span_at(t):
        roots = [Labelled(start, model + t * change, np.zeros(1, int))]
        log = Log(logger.Logger(verbose=0))
        builder = SpanBuilder(roots, labels, energies + t * shift, scratch, log, False)
        spins = range(end.spin, end.spin + 1)
        if threshold is None:
            return builder.sectors(strings, spins, False)[0]
        return builder.spans(strings, spins, False, reversible=True)[0]

    span = span_at(0)
    assert 0 < span.size < span.generators.size
    source = rng.normal(size=span.generators.size)

    def energy(t):
        moved = span_at(t)
        return ((moved.overlaps()[..., 0] @ source) ** 2 / (-1 - moved.energies)).sum()

    c = span.overlaps()[..., 0] @ source / (-1 - span.energies)
    reverse = adjoint.SpanAdjoint(span, energies, few, scratch)
    reverse.overlaps_bar[..., 0] = 2 * np.outer(c, source)
    reverse.add_h0(c[:, None], c[:, None])
    assert (reverse._within() is not None) == few
    model_bar, fock_bar, bra, _ = reverse.finish()
    fock_bar += direct_spin1.trans_rdm1(bra.ravel(), model.ravel(), start.norb, start.electrons)
    found = np.vdot(model_bar, change) + fock_bar.diagonal() @ shift
    assert found == pytest.approx(slope(energy, 1e-5), rel=1e-6)


@pytest.fixture(scope="module", params=["", "all"], ids=["exact", "fitted"])
def derivatives(request):
    pt = Case("lithium", (3, 3), (1, 1), {}, {"basis": "sto-3g"}, (0.7, 0.3), request.param).run()
    with Scratch(4000) as scratch:
        yield Derivatives(pt._outcome, scratch, Log(logger.new_logger(pt)))


def integrals(derivatives, mo):
    mc = derivatives._host.mc
    eri = mc.with_df.ao2mo(mo) if hasattr(mc, "with_df") else ao2mo.full(mc.mol, mo)
    return mo.T @ mc.get_hcore() @ mo, ao2mo.restore(1, eri, mo.shape[1])


def test_the_integrals(derivatives):
    rng, point, repulsion = np.random.default_rng(0), derivatives.point, derivatives._reference
    weights = rng.normal(size=derivatives._recipe.orbitals.shape("cvav"))
    k = rng.normal(size=point.core_fock.shape)

    def energy(t):
        eri = integrals(derivatives, point.mo + t * point.mo @ k)[1]
        return np.vdot(eri[point.index("cvav")], weights)

    repulsion.clear()
    repulsion.add("cvav", (ALL,) * 4, weights)
    assert np.vdot(repulsion.orbital_gradient(), k) == pytest.approx(slope(energy), abs=1e-8)


def test_the_casscf_hessian(derivatives):
    """With the CI vectors eliminated, it is the curvature of the average of exact CAS energies."""
    response, point = derivatives._response, derivatives.point
    size, count = response._parts[-1].stop, len(response.gradient)
    hessian = np.array([response.multiply(x) for x in np.eye(size)])
    assert hessian == pytest.approx(hessian.T, abs=1e-7)
    inverse = np.linalg.pinv(hessian, 1e-8)[:count, :count]
    angles = np.random.default_rng(0).normal(size=count)
    lower = response._unpacked(response._padded(angles))[0]

    def energy(t):
        mc, mo = derivatives._host.mc, point.mo @ expm(t * (lower - lower.T))
        return mc.casci(mo, eris=mc.ao2mo(mo))[0]

    curvature = (energy(2e-4) - 2 * energy(0) + energy(-2e-4)) / 4e-8
    assert angles @ np.linalg.solve(inverse, angles) == pytest.approx(curvature, rel=1e-5)


def test_indefinite_equations_with_restarts():
    rng = np.random.default_rng(0)
    diagonal = np.r_[-1.0, -0.3, np.geomspace(0.02, 10, 298)]
    matrix, rhs = np.diag(diagonal) + 1e-4 * symmetric(rng, 300), rng.normal(size=300)
    x, residual = LinearSolver(len(rhs)).solve(matrix.__matmul__, lambda r: r, rhs, 1e-8)
    assert residual < 1e-8 and matrix @ x == pytest.approx(rhs, abs=1e-8)

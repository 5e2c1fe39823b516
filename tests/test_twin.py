"""The package against the determinant twin, on generated Hamiltonians."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

from pyscf_rsbw.qspace.basis import builder, cas, elements, wick
from pyscf_rsbw.qspace.product import choice as forms
from pyscf_rsbw.qspace.product import direct, gamma, hamiltonian, links
from pyscf_rsbw.run import higher_orders
from pyscf_rsbw.theory import search
from tests.systems import model, random_integrals, slow
from tests.twin import Twin

pytestmark = pytest.mark.filterwarnings("ignore::pyscf_rsbw.RSBWWarning")

# core, active and virtual orbitals; active electrons; states; spins allowed
CASES = {
    "singlets and triplet": (2, 2, 2, 2, 3, None),
    "doublets and quartet": (2, 3, 2, 3, 3, (1, 3)),
    "two quartets": (1, 4, 2, 3, 2, 3),
    "triplets and quintet": (2, 4, 1, 4, 3, (2, 4)),
    "no core": (0, 4, 2, 4, 3, None),
    "no virtuals": (2, 4, 0, 5, 2, None),
    "one active electron": (2, 3, 2, 1, 1, None),
    "one active hole": (2, 2, 2, 3, 2, None),
    "full active space": (1, 2, 2, 4, 1, None),
    "empty active space": (2, 2, 2, 0, 1, None),
}
LEVELS = [
    {},
    {"mixing": "series"},
    {"mixing": "screened", "iterate": False},
    {"h0": "dyall", "mixing": "exact"},
    {"iterate": False, "size_intensive": False},
    {"size_intensive": False, "mixing": "exact", "pspace": 3},
    {"order": 3},
    {"order": 3, "truncated": True, "size_intensive": False, "mixing": "series"},
    {"order": 3, "h0": "dyall", "qspace": "ddci"},
    {"order": 3, "iterate": False},
    {"order": "all"},
    {"order": "all", "size_intensive": False, "h0": "dyall", "mixing": "series"},
    {"order": "all", "qspace": "ddci", "pspace": "cas"},
    {"order": "all", "iterate": False},
    {"order": "cepa", "spin_invariant": False},
    {"order": "cepa", "spin_invariant": False, "qspace": "ddci", "h0": "dyall"},
    {"mixing": "screened"},
    {"h0": "dyall", "qspace": "ddci", "pspace": 3},
    {"contracted": False},
    {"contracted": False, "mixing": "screened", "size_intensive": False},
]
# The quick set has every case at the default level and at these, and so every level once.
QUICK = {
    "singlets and triplet": (1, 4, 10, 14, 16),
    "doublets and quartet": (3, 8, 17),
    "two quartets": (5, 12, 18),
    "triplets and quintet": (2, 19),
    "no core": (15,),
    "no virtuals": (11,),
    "one active electron": (7,),
    "one active hole": (6,),
    "full active space": (13,),
    "empty active space": (9,),
}


@cache
def prepare(name, frozen=()):
    ncore, ncas, nvir, nelecas, nstates, spin = CASES[name]
    h1, eri = random_integrals(list(CASES).index(name), ncore, ncas, nvir)
    mc = model(h1, eri, ncore, ncas, nelecas).run()
    choice = {"nstates": nstates, "spin": spin, "frozen": list(frozen)}
    counts = Counter(mc.rsbw(**choice).spins.tolist())
    targets = {s: list(range(count)) for s, count in counts.items()}
    return mc, choice, Twin(h1, eri, ncore, ncas, nelecas, targets, frozen)


def watch(monkeypatch, *routes):
    """The names of those (module, name) that are called from now on."""
    taken = set()
    for owner, name in routes:

        def spy(*args, name=name, function=getattr(owner, name), **keywords):  # noqa: B008
            taken.add(name)
            return function(*args, **keywords)

        monkeypatch.setattr(owner, name, spy)
    return taken


def compare(mc, choice, twin, options):
    pt = mc.rsbw(**choice, **options, conv_tol=1e-11)
    e_rs, e_tot, weights = twin.run(**options)
    assert pt.converged, options
    np.testing.assert_allclose(pt.e_rs, e_rs, rtol=0, atol=1e-9, err_msg=str(options))
    np.testing.assert_allclose(pt.e_tot, e_tot, rtol=0, atol=2e-9, err_msg=str(options))
    np.testing.assert_allclose(pt.reference_weights, weights, atol=1e-5, err_msg=str(options))
    if pt.order != 3:
        compare_densities(pt, twin, str(options))


def compare_densities(pt, twin, label):
    for k in range(len(pt.spins)):
        between, expected = pt.trans_rdm1(0, k), sum(twin.densities(0, k)).T
        between *= np.sign(np.vdot(between, expected)) or 1  # the states' signs are arbitrary
        np.testing.assert_allclose(between, expected, atol=1e-6, err_msg=label)
        alpha, beta = pt.make_rdm1s(k)
        np.testing.assert_allclose([alpha, beta], twin.densities(k, k), atol=1e-6, err_msg=label)
        assert (alpha + beta).trace() == pytest.approx(twin.nelec, abs=1e-10)
        assert (alpha - beta).trace() == pytest.approx(pt.spins[k], abs=1e-10)


@pytest.mark.parametrize(
    "name, options",
    [
        (name, options) if k in (0, *QUICK[name]) else slow(name, options)
        for name in CASES
        for k, options in enumerate(LEVELS)
    ],
    ids=str,
)
def test_every_level(name, options):
    compare(*prepare(name), options)


def test_frozen_core_and_virtual():
    prepared = prepare("singlets and triplet", frozen=(0, 5))
    for options in ({}, {"h0": "dyall"}, {"order": "all"}):
        compare(*prepared, options)


@pytest.mark.parametrize(
    "name",
    [
        "singlets and triplet",
        *map(slow, ["doublets and quartet", "triplets and quintet", "no core"]),
    ],
)
def test_routes_for_large_active_spaces(name, monkeypatch):
    monkeypatch.setattr(cas, "DENSE_SIZE", 0)
    monkeypatch.setattr(builder, "LONG_GENERATORS", 0)
    prepared = prepare(name)
    taken = watch(
        monkeypatch, (direct.DirectLink, "apply"), (cas, "LinearOperator"), (wick, "metric")
    )
    for options in ({}, {"h0": "dyall"}, {"order": "all"}):
        compare(*prepared, options)
    assert taken >= {"apply", "LinearOperator"}
    # Generators that outnumber their CSFs need no metric.
    assert "metric" in taken or name == "doublets and quartet"


@pytest.mark.parametrize("fused", [False, True])
def test_routes_for_long_vectors(fused, monkeypatch):
    """Single precision and the sweeps, with and without terms summed into matrices."""
    monkeypatch.setattr(higher_orders, "LONG_VECTOR", 0)
    monkeypatch.setattr(hamiltonian, "AVERAGING", 30)
    monkeypatch.setattr(elements, "LONG_PRODUCT", 0)
    monkeypatch.setattr(search, "SMALL", 0)
    mc, choice, twin = prepare("singlets and triplet")
    monkeypatch.setattr(gamma, "SMALL_GAMMA", 0)
    routes = (search, "swept"), (elements, "_images"), (links, "MatrixLink"), (links, "BlockLink")
    taken, precisions, use = watch(monkeypatch, *routes), set(), hamiltonian.Use
    monkeypatch.setattr(hamiltonian, "Use", lambda *a: precisions.add(a[0]) or use(*a))
    if not fused:
        monkeypatch.setattr(forms, "CALLS", 0)
        monkeypatch.setattr(forms._Market, "_best", lambda _, x, __: [f[0] for f in x.apart])
    pt = mc.rsbw(**choice, order="all")
    assert taken >= {"swept", "_images", "MatrixLink" if fused else "BlockLink"}
    assert ("MatrixLink" in taken) == fused and precisions == {float, np.float32}
    np.testing.assert_allclose(pt.e_tot, twin.run(order="all")[1], rtol=0, atol=1e-8)
    np.testing.assert_allclose(pt.e_orders[3], twin.run(order=3)[1], rtol=0, atol=1e-8)

"""Each shortcut of a large job gives what the plain route gives."""

import tracemalloc

import numpy as np
import pytest
from pyscf import gto, mcscf

from pyscf_rsbw.active import labels, search
from pyscf_rsbw.integrals import exact
from pyscf_rsbw.qspace.basis import builder, cas, elements
from pyscf_rsbw.qspace.coupling import couplings, merging
from pyscf_rsbw.reference import spectrum
from pyscf_rsbw.run import higher_orders, spaces
from tests.systems import mean_field

pytestmark = pytest.mark.filterwarnings("ignore::pyscf_rsbw.RSBWWarning")
WATER = "O 0 0 0; H 0 0.9 0.7; H 0 -0.9 0.7"


@pytest.fixture(scope="module")
def mc():
    return mcscf.CASCI(mean_field(WATER, "6-31g"), 6, 6).run()


@pytest.fixture(scope="module")
def fitted():
    mf = gto.M(atom=WATER, basis="6-31g", verbose=0).RHF().density_fit().run(conv_tol=1e-13)
    return mcscf.CASCI(mf, 3, 4).run()


def spy(monkeypatch, owner, name):
    """The values that the function returns from now on."""
    seen, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: seen.append(function(*args)) or seen[-1])
    return seen


def same(first, second, tolerance):
    assert first.e_tot == pytest.approx(second.e_tot, abs=tolerance)
    assert first.e_rs == pytest.approx(second.e_rs, abs=tolerance)


@pytest.mark.parametrize("options", [{}, {"h0": "dyall"}])
def test_symmetry_changes_no_energy(mc, options, monkeypatch):
    found = spy(monkeypatch, builder, "SpanGenerators")
    symmetric = mc.rsbw(nstates=4, **options)
    assert max(len(generators.blocks) for generators in found) == 4
    monkeypatch.setattr(labels, "MAX_BITS", 0)
    same(symmetric, mc.rsbw(nstates=4, **options), 1e-9)
    assert len(found[-1].blocks) == 1


@pytest.mark.slow
def test_elements_by_label(monkeypatch):
    mc = mcscf.CASCI(mean_field(WATER, "6-31g"), 4, 4).run()
    options = {"nstates": 2, "frozen": [0, 1, 9, 10, 11, 12], "order": 3}
    plain, found = mc.rsbw(**options), spy(monkeypatch, elements, "_images")
    monkeypatch.setattr(elements, "LONG_PRODUCT", 0)
    same(plain, mc.rsbw(**options), 1e-9)
    assert max(map(len, found)) == 4


def test_symmetry_shows_in_arbitrarily_turned_pi_orbitals(monkeypatch):
    mf = gto.M(atom="N 0 0 0; N 0.5 0.6 0.8", basis="sto-3g", verbose=0).RHF().run(conv_tol=1e-12)
    mo = mf.mo_coeff.copy()
    for first, angle in zip(np.flatnonzero(np.diff(mf.mo_energy) < 1e-8), (0.3, 1.1), strict=True):
        turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        mo[:, first : first + 2] = mo[:, first : first + 2] @ turn
    found = spy(monkeypatch, builder, "SpanGenerators")
    mcscf.CASCI(mf, 6, 6).run(mo).rsbw()
    assert max(len(generators.blocks) for generators in found) == 8


@pytest.mark.parametrize("spin, nstates", [(0, 1), (2, 1), (2, 3), (4, 1), (6, 1)])
def test_densities_and_the_quick_diagonalisation(mc, spin, nstates, monkeypatch):
    plain = mc.rsbw(spin=spin, nstates=nstates)
    monkeypatch.setattr(builder, "LONG_GENERATORS", 0)
    same(plain, mc.rsbw(spin=spin, nstates=nstates), 1e-9)
    monkeypatch.setattr(builder, "QUICK_SIZE", 0)
    same(plain, mc.rsbw(spin=spin, nstates=nstates), 3e-8)


def test_merged_perturbers(monkeypatch):
    mc = mcscf.CASCI(mean_field(WATER, "cc-pvdz"), 4, 4).run()
    monkeypatch.setattr(merging, "PAYS", 0)
    plain, found = mc.rsbw(nstates=3), spy(monkeypatch, couplings, "merged")
    monkeypatch.setattr(merging, "PAYS", 1e9)
    merged = mc.rsbw(nstates=3)
    assert any(found)
    same(plain, merged, 1e-9)
    for first, second in zip(*(pt.to_dict()["amplitudes"] for pt in (plain, merged)), strict=True):
        assert [t["perturber"] for t in first] == [t["perturber"] for t in second]


def test_roots_by_way_of_single_precision(mc, monkeypatch):
    dense = mc.rsbw(nstates=3)
    monkeypatch.setattr(spectrum, "DENSE_SIZE", 0)
    monkeypatch.setattr(spectrum, "DENSE_LIMIT", 0)
    monkeypatch.setattr(search, "LONG", 0)
    same(dense, mc.rsbw(nstates=3), 1e-8)


@pytest.mark.parametrize(
    "atom, cas, spin, nstates",
    [
        ("N 0 0 0; N 0 0 1.4", (6, 6), 0, 3),
        ("C 0 0 0; C 0 0 1.6", (6, 4), 2, 5),
        pytest.param("C 0 0 0; C 0 0 1.25", (8, 8), 0, 9, marks=pytest.mark.slow),
        pytest.param("N 0 0 0; N 0 0 2.6", (8, 10), 2, 7, marks=pytest.mark.slow),
    ],
)
def test_the_search_by_irrep_misses_no_root(atom, cas, spin, nstates, monkeypatch):
    mol = gto.M(atom=atom, basis="sto-3g", symmetry=True, verbose=0)
    mf = mol.RHF().run(conv_tol=1e-12)
    mc = mcscf.CASCI(mol.copy().build(symmetry=False).RHF(), *cas).run(np.array(mf.mo_coeff))
    monkeypatch.setattr(spectrum, "DENSE_SIZE", 10**4)
    dense, found = mc.rsbw(spin=spin, nstates=nstates), spy(monkeypatch, search, "IrrepProduct")
    for owner, name in ((spectrum, "DENSE_SIZE"), (spectrum, "DENSE_LIMIT"), (search, "LONG")):
        monkeypatch.setattr(owner, name, 0)
    same(dense, mc.rsbw(spin=spin, nstates=nstates), 1e-7)
    assert max(len(product.rows) for product in found) > 1


def test_few_electrons_in_many_orbitals_need_little_memory():
    mf = mean_field("H 0 0 0; H 0 0 1", "cc-pvtz")
    mc = mcscf.CASCI(mf, 20, 2).run()
    tracemalloc.start()
    try:
        assert mc.rsbw(nstates=3, spin=0).converged
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One three-particle density over 20 orbitals would take 512 MB.
    assert peak < 40e6


def labelled_and_plain(monkeypatch, mc, **options):
    """The labels, once the energies have been seen to agree."""
    plain, found = mc.rsbw(conv_tol=1e-10, **options), spy(monkeypatch, spaces, "state_labels")
    monkeypatch.setattr(higher_orders, "LONG_VECTOR", 0)
    same(plain, mc.rsbw(conv_tol=1e-10, **options), 1e-9)
    return found[-1][0]


@pytest.mark.parametrize(
    "options",
    [
        {"order": "cepa", "nstates": 3},
        pytest.param({"order": 3, "nstates": 4}, marks=pytest.mark.slow),
        pytest.param({"order": "all", "nstates": 4, "cutoff": 1e-3}, marks=pytest.mark.slow),
    ],
)
def test_long_vectors_leave_out_what_symmetry_forbids(fitted, monkeypatch, options):
    assert labelled_and_plain(monkeypatch, fitted, **options).order == 4


@pytest.mark.parametrize("in_core", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shift, irreps", [(0, 3), pytest.param(1e-4, 2, marks=pytest.mark.slow)])
def test_exact_integrals_show_their_symmetry(monkeypatch, shift, irreps, in_core):
    mf = mean_field(f"O 0 0 0; H 0 0.9 0.7; H 0 -0.9 {0.7 + shift}", "6-31g")
    mc = mcscf.CASCI(mf, 2, 2).run()
    if not in_core:
        monkeypatch.setattr(exact.ExactSource, "_eri", None)
    found = labelled_and_plain(monkeypatch, mc, order="cepa", nstates=2)
    assert len(set(found.orbitals["v"])) == irreps  # 6-31G has no a2


@pytest.mark.slow
@pytest.mark.parametrize(
    "atom, spin, ncas, nelec, nstates",
    [
        ("O 0 0 0; H 0 0.9 0.7; H 0 -0.9 0.7001", 0, 4, 4, 2),
        ("O 0 0 0; H 0.3 0.5 0.8", 1, 4, 5, 3),
        ("C 0 0 0", 2, 3, 2, 9),
        ("N 0 0 0; N 0 0 1.4", 0, 4, 4, 3),
    ],
)
def test_labels_with_broken_symmetry_and_degenerate_levels(
    monkeypatch, atom, spin, ncas, nelec, nstates
):
    mol = gto.M(atom=atom, basis="cc-pvdz", spin=spin, symmetry=atom[0] == "N", verbose=0)
    mc = mcscf.CASCI(mol.RHF().density_fit().run(conv_tol=1e-13), ncas, nelec).run()
    assert labelled_and_plain(monkeypatch, mc, order="cepa", nstates=nstates).order > 1


@pytest.mark.parametrize("cutoff", [1e-4, pytest.param(None, marks=pytest.mark.slow)])
def test_a_turned_linear_molecule_keeps_four_irreps(monkeypatch, cutoff):
    mol = gto.M(atom="B 0 0 0; H 0.5 0.7 0.9", basis="cc-pvdz", symmetry=True, verbose=0)
    mc = mcscf.CASCI(mol.RHF().density_fit().run(conv_tol=1e-13), 3, 2).run()
    found = labelled_and_plain(monkeypatch, mc, order="cepa", nstates=3, cutoff=cutoff)
    assert len(set(found.orbitals["v"])) == 4


@pytest.mark.slow
def test_terms_applied_through_ci_vectors_with_labels(fitted, monkeypatch):
    plain = fitted.rsbw(order=3, spin=2, nstates=1)
    monkeypatch.setattr(higher_orders, "LONG_VECTOR", 0)
    monkeypatch.setattr(cas, "DENSE_SIZE", 0)
    same(plain, fitted.rsbw(order=3, spin=2, nstates=1), 1e-9)


@pytest.mark.parametrize("frozen", [[0, 1, 2], list(range(6, 13))])
def test_labels_without_core_or_without_virtual_orbitals(fitted, monkeypatch, frozen):
    found = labelled_and_plain(monkeypatch, fitted, order="cepa", frozen=frozen, cutoff=1e-6)
    assert found.order > 1

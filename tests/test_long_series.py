"""What the shortcuts of a long summed series must keep, on molecules that are made to take them."""

import io
import re
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import gto, lib, mcscf

from pyscf_rsbw import ConvergenceWarning, RSBWWarning, average_spins, quasi_newton
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.product.hamiltonian import Hamiltonian
from pyscf_rsbw.run import higher_orders, tolerance
from pyscf_rsbw.support import threads
from pyscf_rsbw.theory import search, summed
from tests.systems import WATER, casci, mean_field, slow

EV = 1 / 27.211386
RELEASED = Path(__file__).parent / "result" / "released"
CUT = {"order": "cepa", "cutoff": 1e-5}


@pytest.fixture(autouse=True)
def every_vector_is_long(monkeypatch):
    monkeypatch.setattr(higher_orders, "LONG_VECTOR", 0)
    monkeypatch.setattr(search, "SMALL", 0)


def logged(mc, **options):
    pt = mc.rsbw(verbose=3, stdout=(log := io.StringIO()), **options)
    return pt, log.getvalue()


def iterations(log):
    return len(re.findall(r"iteration +\d+  target", log))


@pytest.fixture(scope="module")
def water():
    mf = gto.M(atom=WATER, basis="6-31g", verbose=0).RHF().density_fit().run(conv_tol=1e-12)
    return average_spins(mcscf.CASSCF(mf, 2, 2)).run()


@pytest.mark.parametrize("order", ["cepa", slow("all")])
def test_a_cutoff_stops_sooner_and_keeps_the_gap(water, order):
    (uncut, long), (cut, short) = (logged(water, order=order, cutoff=c) for c in (None, 1e-5))
    assert "converged to 3e-05" in short and "converged to" not in long
    assert cut.converged and iterations(short) < iterations(long)
    assert cut.transition_energies == pytest.approx(uncut.transition_energies, abs=0.01 * EV)
    tight, log = logged(water, order=order, cutoff=1e-5, conv_tol=1e-9)
    assert "converged to" not in log and cut.e_tot == pytest.approx(tight.e_tot, abs=1e-5)


@pytest.mark.slow
def test_sweeps_save_iterations_and_change_no_energy(water, monkeypatch):
    mc, options = mcscf.CASCI(water._scf, 4, 4).run(), {"order": "cepa", "spin": 2, "nstates": 2}
    swept, few = logged(mc, **options)
    monkeypatch.setattr(higher_orders, "LONG_VECTOR", 1e9)
    plain, many = logged(mc, **options)
    assert swept.e_tot == pytest.approx(plain.e_tot, abs=2e-8)
    assert iterations(few) < iterations(many)


@pytest.mark.parametrize("distance", [slow(1.6), slow(2.0), 2.4])
def test_a_small_j_keeps_its_digits(distance):
    mc = casci(f"H 0 0 {-distance}; He 0 0 0; H 0 0 {distance}", "6-31g", spin=2)
    options = {"nstates": 2, "qspace": "ddci", "order": "cepa"}
    uncut, cut = (mc.rsbw(cutoff=c, **options).exchange_coupling() for c in (None, 1e-7))
    tight = mc.rsbw(cutoff=1e-5, conv_tol=1e-10, **options).exchange_coupling()
    assert cut == pytest.approx(uncut, rel=0.03)
    assert mc.rsbw(cutoff=1e-5, **options).exchange_coupling() == pytest.approx(tight, rel=0.005)


@pytest.mark.parametrize(
    "gaps, error, loose",
    [
        ([1.0e-3, 1.0e-3], 5e-6, set()),  # both energies are within 1 % of the gap
        ([1.0e-3, 1.0e-3], 2e-5, {0, 1}),  # too few iterations to tell
        ([0.99e-3, 0.998e-3, 1.0e-3], 2e-5, set()),
        ([0.9e-3, 0.98e-3, 1.0e-3], 2e-5, {0, 1}),
        ([0.9e-3, 1.0e-3, 1.0e-3], 2e-5, {0, 1}),  # it stood still by chance
    ],
)
def test_when_a_small_gap_has_settled(gaps, error, loose):
    searches = {
        k: SimpleNamespace(energies=energies, error=error, shrinking=0.4)
        for k, energies in enumerate([[0.0] * len(gaps), gaps])
    }
    assert summed._loose_gaps(searches, np.full((2, 2), 1e-8)) == loose


@pytest.mark.parametrize(
    "quartet, allowed", [(None, 1e-6), (0.1, 1e-6), (3.1e-5, 3e-7), (2e-6, 1e-8)]
)
def test_a_split_level_is_resolved_only_as_far_as_a_j_needs(quartet, allowed):
    states = [(1, 0.0), (1, 1e-6), *([(3, quartet)] if quartet else [])]
    targets = [
        SimpleNamespace(
            spin=spin,
            e_cas=e,
            state=SimpleNamespace(start=e),
            solutions={2: SimpleNamespace(energy=e)},
        )
        for spin, e in states
    ]
    found = tolerance.long_tolerances(Options(**CUT), targets)
    assert (found.gaps[0, 1], found.finest) == pytest.approx((allowed, allowed))


def test_only_the_state_that_lags_catches_up():
    searches = {
        k: SimpleNamespace(energies=[1e-4 * k] * count, error=2e-5, shrinking=0.4)
        for k, count in enumerate([5, 5, 6, 6])
    }
    assert summed._loose_gaps(searches, np.full((4, 4), 1e-8)) == {0, 1}


def test_the_gaps_of_a_displaced_state_are_tested(water, monkeypatch):
    expected, seen, loose_gaps = water.rsbw(**CUT), [], summed._loose_gaps
    answers = iter([True])
    monkeypatch.setattr(summed, "_coincide", lambda *_: next(answers, False))
    monkeypatch.setattr(summed, "_shared", lambda track: np.zeros(0))
    monkeypatch.setattr(summed, "Davidson", lambda t, *a: search.Davidson(t.taken.clear() or t, *a))
    monkeypatch.setattr(summed, "_loose_gaps", lambda *a: seen.append(a[0]) or loose_gaps(*a))
    with pytest.warns(RSBWWarning):
        assert water.rsbw(**CUT).e_tot == pytest.approx(expected.e_tot, abs=3e-5)
    assert seen[-1] is not seen[0] and len(seen[-1]) == 2


def test_an_unsettled_gap_is_not_called_converged(water, monkeypatch):
    mc, options = water, {"order": "cepa", "cutoff": 1e-3, "max_cycle": 3}
    monkeypatch.setattr(tolerance, "LOOSEST_SUM", 3e-3)
    assert mc.rsbw(**options).converged.all()
    monkeypatch.setattr(summed, "PART_OF_GAP", 1e-6)
    with pytest.warns(ConvergenceWarning):
        assert not mc.rsbw(**options).converged.any()


@pytest.mark.parametrize("qspace", ["full", slow("ddci")])
def test_a_level_stays_degenerate(qspace):
    mf = mean_field("O 0 0 0; H 0.6 0 0.8", spin=1)
    mc = quasi_newton(average_spins(mcscf.CASSCF(mf, 2, 3), (1, 1))).run()
    pt, log = logged(mc, frozen=1, qspace=qspace, **CUT)
    assert "converged to 3e-05" in log and np.ptp(pt.e_tot) < 1e-8


@pytest.mark.slow
def test_distant_centres_keep_one_energy():
    basis = {"N": "6-31g", "H": "sto-3g"}
    mc = casci("N 0 0 0; H 0 0 1.04; N 25 0 0; H 25 1.04 0", basis, cas=(4, 4), spin=4)
    assert abs(mc.rsbw(spin=(2, 4), frozen=4, qspace="ddci", **CUT).exchange_coupling()) < 0.01


def test_a_job_that_the_release_left_unfinished_resumes(tmp_path):
    for path in RELEASED.glob("unfinished.chk*"):
        shutil.copy(path, tmp_path)
    mol = gto.M(atom="H 0 0 -1.6; He 0 0 0; H 0 0 1.6", basis="cc-pvdz", spin=2, verbose=0)
    mc = mcscf.CASCI(mol.ROHF().run(conv_tol=1e-12, chkfile=None), 2, 2).run()
    pt, log = logged(mc, nstates=2, chkfile=tmp_path / "unfinished.chk", **CUT)
    assert "resuming after iteration 3" in log
    assert pt.e_tot == pytest.approx([-3.860336534497327, -3.857565087530432], abs=1e-5)
    first = float(re.search(r"target 0 .* E = (\S+)", log)[1])
    assert abs(first - pt.e_tot[0]) < abs(pt.e_corr[0]) / 20


@pytest.mark.skipif(threads._blas() is None, reason="NumPy's BLAS is not OpenBLAS")
@pytest.mark.parametrize("options", [CUT, slow({"order": 3}), slow({"order": "all"})])
def test_three_threads_give_what_one_does(water, options, monkeypatch):
    monkeypatch.setattr(lib, "num_threads", lambda: 1)
    alone, seen, apply = water.rsbw(**options), set(), Hamiltonian._apply
    monkeypatch.setattr(lib, "num_threads", lambda: 3)
    monkeypatch.setattr(threads, "WORTH_A_THREAD", -1)
    monkeypatch.setattr(
        Hamiltonian, "_apply", lambda *args: seen.add(threading.current_thread()) or apply(*args)
    )
    assert water.rsbw(**options).e_tot == pytest.approx(alone.e_tot, abs=1e-7)
    assert len(seen) > 2

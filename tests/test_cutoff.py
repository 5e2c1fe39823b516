"""The summed series in natural orbitals, and in the symmetry blocks of the ladder."""

import io
import re

import numpy as np
import pytest
from pyscf import gto, mcscf

from pyscf_rsbw import ConvergenceWarning, average_spins
from pyscf_rsbw.qspace.correlated.density import density
from pyscf_rsbw.qspace.correlated.first_order import first_order
from pyscf_rsbw.qspace.product import ladder
from pyscf_rsbw.run import truncation
from tests.systems import WATER, casci, dimer, slow


def kept(mc, **options):
    output = io.StringIO()
    pt = mc.rsbw(order="all", verbose=3, stdout=output, **options)
    counts = re.search(r"keeps (\d+) of \d+ core and (\d+) of", output.getvalue()).groups()
    assert output.getvalue().index("expect about") < output.getvalue().find("iteration   1")
    return pt, tuple(map(int, counts))


@pytest.fixture(scope="module")
def water():
    mf = gto.M(atom=WATER, basis="cc-pvdz", symmetry=True, verbose=0).RHF().density_fit().run()
    return average_spins(mcscf.CASSCF(mf, 2, 2)).run()


@pytest.mark.parametrize("qspace", [slow("full"), "ddci"])
def test_the_two_ends(qspace):
    mc, options = dimer(), {"nstates": 2, "qspace": qspace}
    whole = mc.rsbw(order="all", **options)
    everything, counts = kept(mc, cutoff=1e-14, **options)
    assert counts == (1, 3) and everything.e_tot == pytest.approx(whole.e_tot, abs=1e-9)
    nothing, counts = kept(mc, cutoff=0.5, **options)
    assert counts == (0, 0) and nothing.e_tot == pytest.approx(whole.e_orders[2], abs=1e-9)


@pytest.mark.slow
def test_a_cutoff_between(water, tmp_path):
    whole, (pt, counts) = water.rsbw(order="all"), kept(water, cutoff=1e-4)
    assert counts[0] == 3 and 8 < counts[1] < 18
    error, second = (abs(np.diff(e - whole.e_tot)) for e in (pt.e_tot, whole.e_orders[2]))
    assert error < second / 5
    assert pt.e_orders[2] == pytest.approx(whole.e_orders[2], abs=1e-9)
    assert sum(pt.e_classes.values()) == pytest.approx(pt.e_corr, abs=1e-8)
    assert pt.make_rdm1(1) == pytest.approx(whole.make_rdm1(1), abs=5e-3)
    with pytest.warns(ConvergenceWarning):
        kept(water, cutoff=1e-4, max_cycle=2, chkfile=tmp_path / "run.chk")
    output = io.StringIO()
    resumed = water.rsbw(
        order="all", cutoff=1e-4, chkfile=tmp_path / "run.chk", verbose=3, stdout=output
    )
    assert "resuming" in output.getvalue() and resumed.e_tot == pytest.approx(pt.e_tot, abs=1e-8)


def test_degenerate_orbitals_stay_together():
    mc = casci("N 0 0 0; H 0 0 1.04", "cc-pvdz", spin=2)
    options = {"spin": 0, "qspace": "ddci", "cutoff": 1e-3}
    (one, counts), (both, others) = (kept(mc, nstates=n, **options) for n in (1, 2))
    assert counts == others and np.ptp([*one.e_tot, *both.e_tot]) < 1e-8


@pytest.mark.slow
def test_the_ladder_finds_its_blocks(water, monkeypatch):
    seen, find = [], ladder.pair_irreps
    monkeypatch.setattr(ladder, "pair_irreps", lambda x: seen.append(find(x)) or seen[-1])
    blocked = water.rsbw(order=3, frozen=1)
    assert len(np.unique(seen[0])) == 4
    monkeypatch.setattr(ladder, "pair_irreps", lambda _: 0 * seen[0])
    assert water.rsbw(order=3, frozen=1).e_tot == pytest.approx(blocked.e_tot, abs=1e-10)


@pytest.mark.parametrize("options", [{"cutoff": 1e-4}, {"order": "all", "cutoff": -1}])
def test_bad_cutoffs(options):
    with pytest.raises(ValueError, match="cutoff"):
        dimer().rsbw(**options)


@pytest.mark.parametrize("options", [{}, slow({"size_intensive": False}), slow({"qspace": "ddci"})])
def test_the_occupations_are_those_of_the_whole_density(options, monkeypatch):
    calls, outer = [], truncation.outer_densities

    def checked(reference, blocks, states, scratch):
        found = outer(reference, blocks, states, scratch)
        for function, of_state in zip(
            first_order(reference, blocks, states, scratch), found, strict=True
        ):
            parts = density(function, function, reference.orbitals, scratch.buffer).parts
            assert of_state["c"] == pytest.approx(-parts["cc"][0], abs=1e-13)
            assert of_state["v"] == pytest.approx(parts["vv"][0], abs=1e-13)
            calls.append(of_state["v"].trace())
        return found

    monkeypatch.setattr(truncation, "outer_densities", checked)
    casci(WATER, "6-31g", cas=(3, 4)).rsbw(nstates=3, order=3, cutoff=1e-3, **options)
    assert len(calls) == 3 and min(calls) > 0.005

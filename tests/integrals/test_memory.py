"""Integrals, poles and Krylov vectors give the same numbers from disk as from memory."""

import multiprocessing
import os
import re
import signal
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from pyscf import gto, lib, mcscf

from pyscf_rsbw.qspace.coupling import couplings
from pyscf_rsbw.qspace.product.hamiltonian import Hamiltonian
from pyscf_rsbw.run import prepare
from pyscf_rsbw.support import memory
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.theory import search, self_energy
from tests.systems import WATER, casci, dimer, slow

pytestmark = pytest.mark.filterwarnings("ignore::pyscf_rsbw.IntruderWarning")


@pytest.mark.parametrize(
    "source, options",
    [
        *[(s, {"size_intensive": False, "h0": "dyall"}) for s in ("in core", "direct", "fitted")],
        *[slow(s, {"order": "all"}) for s in ("in core", "direct", "fitted")],
        ("fitted", {"order": "all", "frozen": 4}),
    ],
    ids=str,
)
def test_no_memory_and_tiny_blocks(source, options, monkeypatch):
    mf = gto.M(atom=WATER, basis="6-31g", verbose=0).RHF()
    mc = mcscf.CASCI((mf.density_fit() if source == "fitted" else mf).run(), 2, 2).run()
    options = {"nstates": 2, "frozen": 1, **options}
    expected = mc.rsbw(**options)
    density = expected.make_rdm1s(1)
    if source == "direct":
        mc._scf._eri = None
    monkeypatch.setattr(Scratch, "buffer", 1000)
    monkeypatch.setattr(couplings, "BATCH", 1)
    monkeypatch.setattr(self_energy, "LONG_BATCH", 0)
    monkeypatch.setattr(search, "MAX_VECTORS", 12)
    pt = mc.rsbw(**options, max_memory=1)
    assert pt.e_tot == pytest.approx(expected.e_tot, abs=1e-8)
    assert pt.reference_weights == pytest.approx(expected.reference_weights, abs=1e-5)
    assert np.array(pt.make_rdm1s(1)) == pytest.approx(np.array(density), abs=1e-5)


@pytest.mark.parametrize("fails", [True, False])
def test_scratch_is_used_and_removed(fails, monkeypatch, tmp_path):
    mc, multiply, seen = dimer(), Hamiltonian.multiply, []
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))

    def watched(self, vectors):
        seen.extend(tmp_path.glob("*/*"))
        if fails:
            raise KeyboardInterrupt
        return multiply(self, vectors)

    monkeypatch.setattr(Hamiltonian, "multiply", watched)
    with pytest.raises(KeyboardInterrupt) if fails else nullcontext():
        mc.rsbw(order="all", max_memory=1)
    assert [path.name for path in seen[:1]] == ["lock"] and not list(tmp_path.iterdir())


def test_a_job_that_cannot_fit_is_refused_before_any_integral(monkeypatch):
    mc = casci("N 0 0 0; N 0 0 1.1", "cc-pvtz", cas=(8, 10))
    monkeypatch.setattr(prepare, "build_reference", None)
    with pytest.raises(MemoryError, match=r'needs about \d+ MB.*qspace="ddci".*frozen='):
        mc.rsbw(nstates=2, order="all", max_memory=100)


@pytest.mark.parametrize("order", [3, "all", "cepa"])
def test_a_cutoff_does_not_delay_the_refusal_of_a_large_cas(order, monkeypatch):
    mc = casci("; ".join(f"H 0 0 {1.3 * k}" for k in range(12)), cas=(10, 10))
    options = {"nstates": 2, "max_memory": lib.current_memory()[0] + 500}
    monkeypatch.setattr(prepare, "build_reference", lambda *_: sys.exit())
    with pytest.raises(MemoryError, match=r"Whatever the cutoff.*smaller active space"):
        mc.rsbw(**options, order=order, cutoff=1e-4)
    with pytest.raises(SystemExit):
        mc.rsbw(**options)


def test_queries_that_cannot_fit_are_refused(monkeypatch):
    pt = dimer().rsbw(nstates=2, contracted=False).set(max_memory=1)
    monkeypatch.setattr(memory, "SMALL_JOB", 0)
    for query, words in (pt.spin_orbit, "Spin-orbit"), (pt.make_rdm1, "contracted=True"):
        with pytest.raises(MemoryError, match=words):
            query()


def test_the_limit_that_a_refusal_names_is_enough(monkeypatch):
    monkeypatch.setattr(memory, "in_use", lambda _: 200.0)
    for nbytes in 1e8, 1e10:
        with pytest.raises(MemoryError) as refusal:
            Scratch(250).require(nbytes, "It", "stop")
        scratch = Scratch(int(re.search(r"about (\d+)", str(refusal.value))[1]) + 1)
        scratch.require(nbytes, "It", "stop")
        assert 2e8 + nbytes + 4 * 8 * scratch.buffer <= scratch.max_memory * 1e6


@pytest.mark.slow
def test_twelve_active_orbitals():
    mc = casci("; ".join(f"H 0 0 {1.3 * k}" for k in range(12)), cas=(12, 12))
    pt = mc.rsbw()
    assert pt.converged and pt.e_cas[0] == pytest.approx(mc.e_tot, abs=1e-7)
    assert pt.e_corr[0] == pytest.approx(-0.05776298, abs=1e-7)  # that of version 0.3


def test_the_scratch_of_killed_runs_does_not_pile_up(tmp_path, monkeypatch):
    def killed_run():
        with Scratch(0) as scratch, scratch.for_pyscf():
            _kept = scratch.zeros((1000,)), lib.H5TmpFile()
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))
    for _ in range(2):
        process = multiprocessing.get_context("fork").Process(target=killed_run)
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGTERM
        assert len(list(tmp_path.iterdir())) == 1
    with Scratch(0) as first, Scratch(0) as second:
        stored = [scratch.zeros((10,)) for scratch in (first, second)]
        assert len(list(tmp_path.iterdir())) == len(stored)
    assert not list(tmp_path.iterdir())


def test_the_expected_memory_counts_the_reserve_once(monkeypatch):
    taken = [1000]
    monkeypatch.setattr(lib, "current_memory", lambda: taken)
    with Scratch(4000) as scratch:
        scratch.reserve(500e6, "", "")
        held, taken[0] = scratch.zeros((250_000,)), 1302  # and 300 MB of the reserve
        assert scratch.expected == pytest.approx(1500 + held.nbytes / 1e6)
        taken[0] = 1700
        assert scratch.expected == 1700

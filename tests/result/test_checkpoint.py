import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import lib, mcscf

from pyscf_rsbw import RSBW, CheckpointError, ConvergenceWarning, load
from tests.systems import ROOT, casci, dimer

SUMMED = {"nstates": 2, "order": "all"}
VERSION_1 = Path(__file__).with_name("version1.chk")
KILLED = """
import os, signal, sys
import h5py
from pyscf_rsbw.result.checkpoint import Checkpoint
from tests.systems import dimer

mc = dimer()
mc._scf.dump_chk(sys.argv[1])
mc.rsbw(nstates=2, chkfile=sys.argv[1])
update, writes = h5py.Group.update, []

def die_in_the_fifth_write(group, arrays):
    update(group, arrays)
    writes.append(group.name.endswith("orbitals"))
    if sum(writes) == 5:
        os.kill(os.getpid(), signal.SIGKILL)

h5py.Group.update = die_in_the_fifth_write
mc.rsbw(nstates=2, order="all", chkfile=sys.argv[1])
"""


@pytest.fixture(scope="module")
def killed_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("killed") / "run.chk"
    assert subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT).returncode == -9
    return path


@pytest.fixture
def killed(killed_file, tmp_path):
    return shutil.copy(killed_file, tmp_path)


def logged(mc, **options):
    output = io.StringIO()
    return mc.rsbw(**options, verbose=3, stdout=output), output.getvalue()


def test_round_trip(tmp_path):
    mc = dimer(symmetry=True)
    mc._scf.chkfile = str(tmp_path / "run.chk")
    mc._scf.dump_chk(mc._scf.chkfile)
    pt = mc.rsbw(spin=[0, 2], frozen=[5], order=3, h0="dyall")
    loaded = load(tmp_path / "run.chk")
    assert loaded.to_dict() == pt.to_dict()
    assert (loaded.h0, loaded.order, loaded.frozen) == ("dyall", 3, (5,))
    assert loaded.e_orders[3].tolist() == pt.e_tot.tolist()
    assert loaded.exchange_coupling() == pt.exchange_coupling()
    assert lib.chkfile.load(mc._scf.chkfile, "scf/e_tot") == mc._scf.e_tot
    with pytest.raises(RuntimeError, match="no mc"):
        loaded.run()


def test_a_kill_during_a_write_loses_nothing(killed):
    mc = dimer()
    assert lib.chkfile.load(killed, "scf/e_tot") == pytest.approx(mc._scf.e_tot)
    assert load(killed).e_tot == pytest.approx(mc.rsbw(nstates=2).e_tot)
    fresh, _ = logged(mc, **SUMMED)
    resumed, log = logged(mc, **SUMMED, chkfile=killed)
    assert "resuming after iteration 4" in log and "iteration   1 " not in log
    assert resumed.e_tot == pytest.approx(fresh.e_tot, abs=1e-8)
    assert resumed.e_orders[3] == pytest.approx(fresh.e_orders[3], abs=1e-8)
    assert lib.chkfile.load(killed, "rsbw/progress") is None


def test_resuming_does_not_depend_on_arbitrary_phases(tmp_path):
    mc, path = casci("N 0 0 0; H 0 0 1.04", spin=2), tmp_path / "run.chk"
    with pytest.warns(ConvergenceWarning):
        stopped = mc.rsbw(**SUMMED, chkfile=path, max_cycle=5)
    rng, mo = np.random.default_rng(0), mc.mo_coeff.copy()
    for space in np.s_[:3, 3:5, 5:]:
        mo[:, space] = mo[:, space] @ np.linalg.qr(rng.normal(size=(mo[:, space].shape[1],) * 2))[0]
    other = mcscf.CASCI(mc._scf, 2, 2).set(canonicalization=False).run(mo)
    log = logged(other, **SUMMED, chkfile=path)[1]
    first = next(line for line in log.splitlines() if "(2S = 2)" in line)
    assert float(first.split("E =")[1].split()[0]) == pytest.approx(stopped.e_tot[0], abs=1e-6)


def test_another_calculation_is_refused(killed):
    with pytest.raises(CheckpointError, match="other options: h0='mp', not 'dyall'"):
        dimer().rsbw(**SUMMED, h0="dyall", chkfile=killed)
    other = casci("H 0 0 -1.7; He 0 0 0; H 0 0 1.7", spin=2)
    with pytest.raises(CheckpointError, match="other orbitals"):
        other.rsbw(**SUMMED, chkfile=killed)
    with pytest.raises(CheckpointError, match="another Hamiltonian"):
        RSBW(dimer(), **SUMMED, chkfile=killed).density_fit("sto-3g").run()
    assert other.rsbw(**SUMMED, chkfile=killed, resume=False).converged


def test_unusable_files_are_refused_and_left_alone(killed, tmp_path):
    cut = tmp_path / "cut.chk"
    cut.write_bytes(Path(killed).read_bytes()[:3000])
    with h5py.File(killed, "a") as file:
        file["rsbw/format_version"][()] = 2
    for path, message in ((cut, "truncated"), (Path(killed), "newer format")):
        before = path.read_bytes()
        for attempt in (load, lambda path: dimer().rsbw(chkfile=path)):
            with pytest.raises(CheckpointError, match=message):
                attempt(path)
        assert path.read_bytes() == before
    with pytest.raises(CheckpointError, match="folder"):
        dimer().rsbw(chkfile=tmp_path / "missing" / "run.chk")
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "none.chk")
    with pytest.raises(CheckpointError, match="no RSBW result"):
        load(dimer()._scf.set(chkfile=str(tmp_path / "scf.chk")).run().chkfile)


def test_version_1_opens_whole_and_resumes(tmp_path):
    """The file is a `killed_file` as release 0.1.0 wrote it. Never regenerate it."""
    path = shutil.copy(VERSION_1, tmp_path)
    with h5py.File(path) as file:
        stored = json.loads(file["rsbw/result"][()])
    loaded = load(path).to_dict()
    assert stored.pop("options").items() <= loaded["options"].items()
    assert stored.items() <= loaded.items()
    assert loaded["e_tot"] == pytest.approx([-3.837517362, -3.83531353], abs=1e-7)
    pt, log = logged(dimer(), **SUMMED, chkfile=path)
    assert "resuming after iteration 4" in log
    assert pt.e_tot == pytest.approx([-3.841346713, -3.839121892], abs=1e-7)

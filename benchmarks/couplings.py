"""J of the real dimers at each level, with its cost.

    python benchmarks/couplings.py dimer [--orbitals rohf] [--qspace ddci] [--cutoff 1e-5]
                                         [--conv-tol 1e-8] [--ddci-orbitals] [--max-memory 14000]
    python benchmarks/couplings.py report

Each result is added to `data/speed/couplings.json` as it arrives. J is in cm-1 for H = -J S1.S2,
from the two highest spins. With `--ddci-orbitals`, the full Q is summed in the orbitals that the
cutoff keeps for DDCI. They are far fewer, and the two runs then differ only in the 2h2p class.
"""

import argparse
import json
import resource
import time
from functools import partial
from pathlib import Path

import dimers
import numpy as np
from pyscf.data.nist import HARTREE2WAVENUMBER

from pyscf_rsbw.run import truncation

RESULTS = Path(__file__).resolve().parents[1] / "data" / "speed" / "couplings.json"


def keep_orbitals_of(run):
    """Do the run, and let the cutoff of later ones see its density."""
    densities, density = [], truncation._mean_density
    truncation._mean_density = lambda *args: densities.append(density(*args)) or densities[0]
    run()
    truncation._mean_density = lambda *_: densities[0]


def compute(name, orbitals, qspace, cutoff, conv_tol, ddci_orbitals, max_memory):
    mc = dimers.ORBITALS[orbitals](dimers.reference(name, max_memory=max_memory))
    options = {**dimers.RECIPE, "cutoff": cutoff, "conv_tol": conv_tol}
    run = partial(mc.rsbw, spin="magnetic", frozen="auto", chkfile=None, verbose=3, **options)
    if ddci_orbitals:
        keep_orbitals_of(run)
    start = time.process_time()
    pt = run(qspace=qspace)
    sign = np.where(pt.spins == pt.spins.max(), -2, 2) / pt.spins.max() * HARTREE2WAVENUMBER
    return {
        "functions": int(mc.mol.nao_nr()),
        "cas": [int(sum(mc.nelecas)), mc.ncas],
        "J": {str(level): round(sign @ values, 2) for level, values in pt.e_orders.items()},
        "conv_tol": conv_tol,
        "seconds": round(time.process_time() - start),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
        "warnings": pt.to_dict()["warnings"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("dimer", choices=[*dimers.DIMERS, "report"])
    parser.add_argument("--orbitals", choices=dimers.ORBITALS, default="rohf")
    parser.add_argument("--cutoff", type=float, default=dimers.RECIPE["cutoff"])
    parser.add_argument("--qspace", choices=["ddci", "full"], default="ddci")
    parser.add_argument("--conv-tol", type=float, default=1e-8)
    parser.add_argument("--ddci-orbitals", action="store_true")
    parser.add_argument("--max-memory", type=float, default=14000)
    given = parser.parse_args()
    found = {}
    if given.dimer != "report":
        limits = given.cutoff, given.conv_tol, given.ddci_orbitals, given.max_memory
        run = compute(given.dimer, given.orbitals, given.qspace, *limits)
        qspace = given.qspace + " in DDCI's orbitals" * given.ddci_orbitals
        found[f"{given.dimer}, {given.orbitals}, {qspace}, cutoff {given.cutoff}"] = run
    results = {**(json.loads(RESULTS.read_text()) if RESULTS.exists() else {}), **found}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(results[key])}" for key in sorted(results))
    RESULTS.write_text("{\n" + lines + "\n}\n")
    print(lines)

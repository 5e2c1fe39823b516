"""J of the real dimers at each level, with its cost.

    python benchmarks/couplings.py dimer [--orbitals rohf] [--qspace ddci] [--cutoff 1e-5]
                                         [--conv-tol 1e-8]
    python benchmarks/couplings.py report

Each result is added to `data/speed/couplings.json` as it arrives. J is in cm-1 for H = -J S1.S2,
from the two highest spins.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import dimers
import numpy as np
from pyscf.data.nist import HARTREE2WAVENUMBER

import pyscf_rsbw  # noqa: F401

RESULTS = Path(__file__).resolve().parents[1] / "data" / "speed" / "couplings.json"


def compute(name, orbitals, qspace, cutoff, conv_tol):
    mc = dimers.ORBITALS[orbitals](dimers.reference(name, max_memory=17000))
    options = {**dimers.RECIPE, "qspace": qspace, "cutoff": cutoff, "conv_tol": conv_tol}
    start = time.process_time()
    pt = mc.rsbw(spin="magnetic", frozen="auto", chkfile=None, verbose=3, **options)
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
    given = parser.parse_args()
    found = {}
    if given.dimer != "report":
        run = compute(given.dimer, given.orbitals, given.qspace, given.cutoff, given.conv_tol)
        found[f"{given.dimer}, {given.orbitals}, {given.qspace}, cutoff {given.cutoff}"] = run
    results = {**(json.loads(RESULTS.read_text()) if RESULTS.exists() else {}), **found}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(results[key])}" for key in sorted(results))
    RESULTS.write_text("{\n" + lines + "\n}\n")
    print(lines)

"""Transition energies of QUEST's radicals and metal diatomics, beside the published peers.

    python benchmarks/open_shells.py second [case ...]    the default second order
    python benchmarks/open_shells.py cepa [case ...]      order="cepa", with cutoff=1e-5
    python benchmarks/open_shells.py report               the table of docs/accuracy.md

Each result is added to `data/quest/open_shells/results.json` as it arrives.
"""

import json
import sys
import time
import warnings

import numpy as np
from quest import DATA, markdown, record

import pyscf_rsbw

sys.path.append(str(DATA))
import radicals

RESULTS = DATA / "open_shells" / "results.json"
LEVELS = {"second": {}, "cepa": {"order": "cepa", "cutoff": 1e-5}}
LONG, LOOSE = ("CN", "ClO2", "ZnO"), {"conv_tol": 1e-4}
"""These take longest, so their series stop at a few thousandths of an eV."""
PEERS = ("CASPT2", "CASPT3", "PC-NEVPT2")
NAMES = [name for name in radicals.NAMES if name not in radicals.UNMATCHED]


def compute(name, level):
    mc, start = radicals.reference(name, max_memory=18000), time.process_time()
    options = LEVELS[level] | (LOOSE if level == "cepa" and name in LONG else {})
    pt = mc.rsbw(frozen="auto", chkfile=None, verbose=3, **options)
    return {
        "gaps": {label: round(gap, 5) for label, gap in radicals.gaps(name, pt).items()},
        "seconds": round(time.process_time() - start, 1),
        "warnings": pt.to_dict()["warnings"],
    }


def errors(results, name, method):
    """Of the transitions for which the method has a value."""
    published = radicals.published(name)
    gaps = {label: values.get(method) for label, values in published.items()}
    gaps = results[name][method]["gaps"] if method in results[name] else gaps
    return [abs(gap - published[k]["TBE/AVTZ"]) for k, gap in gaps.items() if gap is not None]


def table(results):
    rows = []
    for name in sorted(results, key=lambda name: name in radicals.METALS):
        found = [errors(results, name, method) for method in (*LEVELS, *PEERS)]
        cells = [f"{np.mean(misses):.3f} / {max(misses):.2f}" if misses else "" for misses in found]
        rows.append([f"{name} ({len(found[0])})", *cells])
    return markdown(["Molecule (transitions)", "RSBW", 'order="cepa"', *PEERS], rows)


if __name__ == "__main__":
    action, *chosen = sys.argv[1:] or [""]
    if action == "report":
        print(table(json.loads(RESULTS.read_text())))
    elif action in LEVELS:
        warnings.simplefilter("ignore", pyscf_rsbw.RSBWWarning)
        for name in chosen or NAMES:
            record(RESULTS, name, {action: (found := compute(name, action))})
            print(name, found, flush=True)
    else:
        sys.exit(__doc__)

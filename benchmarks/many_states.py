"""The summed series for many states, with order="cepa" and cutoff=1e-4, as ratios of one run.

    python benchmarks/many_states.py peer [radical ...]    against NEVPT2 over the same states
    python benchmarks/many_states.py states                from 2 to 10 states

They take CPU times, so set OMP_NUM_THREADS=1. Both run within the default
`max_memory`, and add their results to `data/speed/many_states.json`.
"""

import resource
import sys
import time
import warnings
from functools import partial
from itertools import product

from peers import nevpt2, single_state
from pyscf import gto, mcscf
from quest import CUTOFF, DATA, record

import pyscf_rsbw

sys.path.append(str(DATA))
import radicals

RESULTS = DATA.parent / "speed" / "many_states.json"
OPTIONS = {"order": "cepa", "cutoff": CUTOFF, "frozen": "auto", "chkfile": None, "max_memory": 4000}


def timed(function):
    start = time.process_time()
    return function(), round(time.process_time() - start, 1)


def against_nevpt2(name):
    mc = radicals.reference(name, max_memory=4000)
    pt, seconds = timed(lambda: mc.rsbw(verbose=3, **OPTIONS))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    gaps = {label: round(gap, 4) for label, gap in radicals.gaps(name, pt).items()}
    record(RESULTS, name, {"seconds": seconds, "megabytes": megabytes, "gaps": gaps})
    nelec = sum(mc.nelecas)
    spins = [solver.spin for solver in mc.fcisolver.fcisolvers for _ in range(solver.nroots)]
    states = [
        single_state(mc, ((nelec + spin) // 2, (nelec - spin) // 2), ci, energy)
        for spin, ci, energy in zip(spins, mc.ci, mc.e_states, strict=True)
    ]
    record(RESULTS, name, {"NEVPT2": (peer := timed(lambda: list(map(nevpt2, states)))[1])})
    print(f"{name}: {seconds} s, {megabytes} MB, {seconds / peer:.1f} times NEVPT2", gaps)


def more_states():
    """Singlets of water in cc-pVTZ. The spans of the smaller CAS are soon complete."""
    mol = gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", basis="cc-pvtz", verbose=0)
    mf = mol.RHF().density_fit().run()
    for size, count in product((6, 8), (2, 5, 10)):
        run = partial(mcscf.CASCI(mf, size, size).run().rsbw, nstates=count, spin=0, **OPTIONS)
        seconds = min(timed(run)[1] for _ in range(2))
        record(RESULTS, f"water, CAS({size},{size})", {f"{count} states": seconds})
        print(f"CAS({size},{size}), {count} states: {seconds} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyscf_rsbw.RSBWWarning)
    action, *names = sys.argv[1:] or [""]
    if action == "states":
        more_states()
    elif action == "peer":
        for name in names or ("CN", "ClO2", "ZnO"):
            against_nevpt2(name)
    else:
        sys.exit(__doc__)

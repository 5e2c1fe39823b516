"""Two cores against one, by wall time, for the jobs that take over 20 s.

    python benchmarks/cores.py [case ...]

It needs an idle machine. The cores of a virtual one may still be shared, so a job of under half a
minute counts with the best of three runs. Each job is followed by a large matrix product, whose
gain is the most that could be had just then. The SCF and the CAS are not timed. Results are added
to `data/speed/cores.json`.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial

import dimers
import numpy as np
from gradients import converged_cas
from many_states import OPTIONS, radicals
from quest import DATA, cases, record
from systems import pi_cas

import pyscf_rsbw

RESULTS = DATA.parent / "speed" / "cores.json"
SHORT = 30


def radical(name, **options):
    return partial(radicals.reference(name, 4000).rsbw, **options)


def anthracene(ncas, max_memory=4000, **options):
    return partial(pi_cas(3, "6-31g", max_memory, ncas).rsbw, nstates=2, **options)


def uncut(name):
    return partial(cases.reference(name).rsbw, order="all", frozen="auto", chkfile=None)


def dimer(name):
    options = {"spin": "magnetic", "frozen": "auto", "chkfile": None, **dimers.RECIPE}
    return partial(dimers.reference(name).rsbw, **options)


def gradient(name):
    pt = converged_cas(name)[0].rsbw(frozen="auto")
    return lambda: pt.Gradients().kernel()


CASES = {
    **{name: partial(radical, name, **OPTIONS) for name in ("CN", "ClO2", "ZnO")},
    **{name: partial(dimer, name) for name in ("cr2", "fe2")},
    "nitrosomethane, no cutoff": partial(uncut, "nitrosomethane-3A2"),
    "ScO": partial(radical, "ScO", frozen="auto", contracted=False),
    "CAS(12,12)": partial(anthracene, 12),
    "CAS(12,12), not contracted": partial(anthracene, 12, contracted=False),
    "CAS(14,14)": partial(anthracene, 14, 15000),
    "gradient of naphthalene": partial(gradient, "naphthalene"),
    "gradient, exact integrals": partial(gradient, "benzene-dz-exact"),
}


def seconds_of(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def two_cores(name):
    runs = []
    for threads in ("1", "2"):
        settings = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
        # Two cores get as many tries as one had.
        command = [sys.executable, __file__, "--one", name, *(str(run[0]) for run in runs)]
        runs.append(json.loads(subprocess.check_output(command, env=os.environ | settings)))
    gain, most = np.divide(*runs).round(2).tolist()
    seconds = [round(run[0], 1) for run in runs]
    record(RESULTS, name, {"seconds": seconds, "gain": gain, "of a matrix product": most})
    print(f"{name}: {seconds} s, {gain} times faster; a matrix product {most}", flush=True)


if __name__ == "__main__":
    names = sys.argv[1:] or list(CASES)
    if names[0] == "--one":
        warnings.simplefilter("ignore", pyscf_rsbw.RSBWWarning)
        job, matrix = CASES[names[1]](), np.ones((2000, 2000))
        times = [seconds_of(job)]
        if float([*names[2:], *times][0]) < SHORT:
            times += [seconds_of(job), seconds_of(job)]
        print([min(times), sum(seconds_of(lambda: matrix @ matrix.copy()) for _ in range(4))])
    elif set(names) <= set(CASES):
        for name in names:
            two_cores(name)
    else:
        sys.exit(f"The cases are: {'; '.join(CASES)}")

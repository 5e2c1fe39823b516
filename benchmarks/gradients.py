"""The cost of one analytic gradient, beside the CASSCF and the energy that it belongs to.

    python benchmarks/gradients.py [case ...]     benzene and naphthalene by default; three minutes
    python benchmarks/gradients.py bagel [case]   BAGEL's CASPT2 gradient for that case
    python benchmarks/gradients.py coupling       a coupling beside a gradient, for two singlets

Each case is the ground state in the pi CAS, from SCF orbitals, with the 1s shells frozen. The SCF
and its fitted integrals are not timed. Times are CPU seconds, so run it with OMP_NUM_THREADS=1.
"""

import json
import re
import resource
import shutil
import sys
import time

import numpy as np
from programs import output_of
from pyscf import mcscf
from systems import pi_cas

from pyscf_rsbw import average_spins, quasi_newton

CASES = {  # rings, basis, fitted
    "benzene": (1, "cc-pvtz", True),
    "naphthalene": (2, "cc-pvtz", True),
    "benzene-dz": (1, "cc-pvdz", True),
    "naphthalene-dz": (2, "cc-pvdz", True),
    "benzene-dz-exact": (1, "cc-pvdz", False),
}


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def converged_cas(case):
    """With the seconds that it took."""
    rings, basis, fitted = CASES[case]
    start = pi_cas(rings, basis)
    mf = start._scf if fitted else start.mol.RHF().run(start._scf.make_rdm1())
    mc = quasi_newton(mcscf.CASSCF(mf, start.ncas, start.nelecas))
    return timed(lambda: mc.run(start.mo_coeff))


def ours(case):
    mc, casscf = converged_cas(case)
    pt, energy = timed(lambda: mc.rsbw(frozen="auto"))
    gradient, seconds = timed(pt.Gradients().kernel)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    whole = timed(mc.rsbw(frozen="auto", contracted=False).Gradients().kernel)[1]
    print(
        f"{case:18} CASSCF {casscf:5.1f} s  energy {energy:5.1f} s  gradient {seconds:5.1f} s  "
        f"ratio {seconds / (casscf + energy):.2f}  largest force {abs(gradient).max():.4f}  "
        f"peak {peak:.0f} MB  gradient, not contracted {whole:5.1f} s",
        flush=True,
    )


def coupling(case="benzene-dz"):
    start = pi_cas(*CASES[case][:2])
    mc = average_spins(mcscf.CASSCF(start._scf, start.ncas, start.nelecas), (0, 0))
    pt = quasi_newton(mc).run(start.mo_coeff).rsbw(frozen="auto", contracted=False)
    for name, method in ("gradient of S1", pt.Gradients(state=1)), ("coupling", pt.nac_method()):
        print(f"{name:18}{min(timed(method.kernel)[1] for _ in range(2)):5.1f} s")


def bagel(case="benzene"):
    if not shutil.which("BAGEL"):
        sys.exit("BAGEL is not installed (Debian: bagel).")
    mc = pi_cas(*CASES[case][:2])
    mol, active = mc.mol, mc.mo_coeff[:, mc.ncore : mc.ncore + mc.ncas]
    likeness = ((active.T @ mc._scf.get_ovlp() @ mc._scf.mo_coeff) ** 2).sum(axis=0)
    atoms = zip(mol.elements, mol.atom_coords().tolist(), strict=True)
    method = {
        "title": "caspt2",
        "smith": {"method": "caspt2", "frozen": True},
        "nstate": 1,
        "nact": mc.ncas,
        "nclosed": mc.ncore,
        "active": (np.sort(np.argsort(-likeness)[: mc.ncas]) + 1).tolist(),
    }
    job = [
        {
            "title": "molecule",
            "basis": mol.basis,
            "df_basis": f"{mol.basis}-jkfit",
            "geometry": [{"atom": element, "xyz": xyz} for element, xyz in atoms],
        },
        {"title": "hf"},
        {"title": "force", "target": 0, "method": [method]},
    ]
    output = output_of("BAGEL", {"job.json": json.dumps({"bagel": job})})
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        *re.findall(r"^.*(?:METHOD|CASPT2|[Gg]radient|Z-CASSCF).* \d+\.\d\d$", output, re.M),
        sep="\n",
    )
    seconds = usage.ru_utime + usage.ru_stime
    print(f"BAGEL, from the atoms: {seconds:.0f} s, {usage.ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] in (["bagel"], ["coupling"]):
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        for name in sys.argv[1:] or ["benzene", "naphthalene"]:
            ours(name)

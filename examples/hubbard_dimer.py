"""A Hubbard dimer given as integrals, and the paper's model (a) that it amounts to.

In the paper, two neutral determinants with direct exchange K each reach one ionic function at U
through t. For a dimer with hopping `tau` that function is the even ionic pair, at U + K_ab, and
t = sqrt(2) tau. The paper's K is +K_ab, which raises the singlet.
"""

import numpy as np
from common import print_table
from pyscf import ao2mo, gto, mcscf

import pyscf_rsbw
from pyscf_rsbw.models import model_a

U, K_AB = 2.0, 0.02


def dimer(tau):
    """CAS(2,2) in the bonding and antibonding orbitals of the two sites."""
    eri = np.zeros((2,) * 4)
    eri[0, 0, 0, 0] = eri[1, 1, 1, 1] = U
    eri[0, 1, 0, 1] = eri[0, 1, 1, 0] = eri[1, 0, 0, 1] = eri[1, 0, 1, 0] = K_AB
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = 2, True
    mf = mol.RHF()
    mf.get_hcore = lambda *_: np.array([[0, -tau], [-tau, 0]])
    mf.get_ovlp = lambda *_: np.eye(2)
    mf._eri = ao2mo.restore(8, eri, 2)
    return mcscf.CASCI(mf, 2, 2).run(np.array([[1, 1], [1, -1]]) / np.sqrt(2))


hoppings = [0.05, 0.1, 0.2, 0.4]
columns = {"mc.rsbw": [], "model (a)": [], "its RS step": [], "2K - 4 tau^2/U": []}
for tau in hoppings:
    # The CAS holds the ionic functions, so mc.rsbw is exact; so is iterated RSBW on model (a).
    columns["mc.rsbw"].append(dimer(tau).rsbw(nstates=2).exchange_coupling(unit="hartree"))
    result = pyscf_rsbw.solve_matrix(*model_a(K_AB, t=-np.sqrt(2) * tau, u=U + K_AB))
    # The singlet is the in-phase model function.
    sign = np.sign(result.model_functions.prod(axis=0))
    columns["model (a)"].append(sign @ result.e_tot)
    columns["its RS step"].append(sign @ result.e_rs)
    columns["2K - 4 tau^2/U"].append(2 * K_AB - 4 * tau**2 / U)

print(f"J = E(singlet) - E(triplet) for U = {U}, K_ab = {K_AB}")
print_table("tau", hoppings, columns, digits=6)

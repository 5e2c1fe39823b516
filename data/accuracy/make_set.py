"""The accuracy set: systems, active spaces and frozen-core FCI energies.

`python data/accuracy/make_set.py` writes `set.json` beside this file.

A state is (2S, irrep, label). States of one spin and irrep are listed lowest first. The components
of a degenerate level share a label and count as one transition. Transitions start at the first
state. The frozen orbitals are the lowest of the RHF or ROHF solution at `spin`.
"""

import json
import math
from pathlib import Path

from pyscf import fci, gto, mcscf

SPIN, VALENCE, DOUBLET = "spin gap", "valence", "doublet"
STRETCHED, CROSSING, MAGNETIC = "stretched", "crossing", "magnetic"
HYDRIDE = {"A1": 3, "B1": 1, "B2": 1}
BENT = {"A1": 3, "B1": 1, "B2": 2}
ATOM = {"Ag": 1, "B1u": 1, "B2u": 1, "B3u": 1}


def diatomic(first, second, distance):
    return f"{first} 0 0 0; {second} 0 0 {distance}"


def bent(centre, distance, angle):
    half = math.radians(angle / 2)
    y, z = distance * math.sin(half), distance * math.cos(half)
    return f"{centre} 0 0 0; H 0 {y:.6f} {z:.6f}; H 0 {-y:.6f} {z:.6f}"


def bridge(centre, distance):
    return f"H 0 0 {-distance}; {centre} 0 0 0; H 0 0 {distance}"


def level(spin, irreps, label):
    return [(spin, irrep, label) for irrep in irreps.split()]


def case(name, atom, basis, active, electrons, states, kind=None, **settings):
    """Without `kind`, a transition is a spin gap if it changes the spin, else a valence one."""
    kinds = {label: kind or (VALENCE if s == states[0][0] else SPIN) for s, _, label in states}
    del kinds[states[0][2]]
    defaults = {"charge": 0, "spin": 0, "symmetry": "C2v", "frozen": 1}
    entry = {"name": name, "atom": atom, "basis": basis, **defaults, **settings}
    return {**entry, "active": active, "electrons": electrons, "states": states, "kinds": kinds}


def cases():
    sigma, pair = level(0, "A1", "1Sigma+"), [(0, "A1", "singlet"), (2, "A1", "triplet")]
    pi = level(2, "B1 B2", "3Pi") + level(0, "B1 B2", "1Pi")
    sigma_minus = level(2, "A2", "3Sigma-")
    dimer = [(0, "Ag", "singlet"), (2, "B1u", "triplet")]

    states = [(2, "B1", "3B1"), (0, "A1", "1A1"), (0, "B1", "1B1"), (0, "A1", "2 1A1")]
    yield case("CH2", bent("C", 1.09, 120), "cc-pvdz", BENT, 6, states, spin=2)
    states = sigma_minus + level(0, "A1 A2", "1Delta") + sigma + pi
    yield case("NH", diatomic("N", "H", 1.036), "cc-pvdz", HYDRIDE, 6, states, spin=2)
    states = sigma + pi + sigma_minus
    yield case("BH", diatomic("B", "H", 1.232), "cc-pvdz", HYDRIDE, 4, states)
    yield case("CH+", diatomic("C", "H", 1.131), "cc-pvdz", HYDRIDE, 4, states, charge=1)
    states = [(0, "A1", "1A1"), (2, "B1", "3B1"), (0, "B1", "1B1"), (2, "A1", "3A1")]
    yield case("H2O", bent("O", 0.958, 104.5), "6-31g", BENT, 8, states)
    states = level(0, "Ag", "1S") + level(2, "B1u B2u B3u", "3P") + level(0, "B1u B2u B3u", "1P")
    yield case("Be", "Be 0 0 0", "cc-pvdz", ATOM, 2, states, symmetry="D2h", frozen=0)
    states = level(2, "B1g B2g B3g", "3P") + level(0, "Ag Ag B1g B2g B3g", "1D")
    states += [(0, "Ag", "1S"), (4, "Au", "5S")]
    yield case("C", "C 0 0 0", "cc-pvdz", ATOM, 4, states, symmetry="D2h", spin=2)

    states = level(1, "B1 B2", "2Pi") + level(3, "A2", "4Sigma-") + level(1, "A1 A2", "2Delta")
    states += [(1, "A2", "2Sigma-"), (1, "A1", "2Sigma+")]
    yield case("CH", diatomic("C", "H", 1.12), "cc-pvdz", HYDRIDE, 5, states, DOUBLET, spin=1)
    states = level(1, "B1 B2", "2Pi") + level(1, "A1", "2Sigma+")
    yield case("OH", diatomic("O", "H", 0.97), "cc-pvdz", HYDRIDE, 7, states, DOUBLET, spin=1)
    states = [(1, "B1", "2B1"), (1, "A1", "2A1"), (1, "B2", "2B2")]
    yield case("NH2", bent("N", 1.024, 103.4), "6-31g", BENT, 7, states, DOUBLET, spin=1)

    for r in (1.4, 2.0):
        yield case(f"HF {r}", diatomic("F", "H", r), "6-31g", {"A1": 2}, 2, pair, STRETCHED)
    states = [*pair, (0, "A1", "second singlet")]
    atom = diatomic("Li", "H", 3.0)
    yield case("LiH 3.0", atom, "cc-pvdz", HYDRIDE, 2, states, STRETCHED, frozen=0)
    atom = "; ".join(f"H 0 0 {z}" for z in (-2.7, -0.9, 0.9, 2.7))
    states, active = [*dimer, (4, "Ag", "quintet")], {"Ag": 2, "B1u": 2}
    yield case("H4 1.8", atom, "cc-pvdz", active, 4, states, STRETCHED, symmetry="D2h", frozen=0)

    states = [(0, "A1", "1Sigma+"), (0, "A1", "2 1Sigma+")]
    for r in (3.0, 4.0, 5.0):
        atom = diatomic("Li", "F", r)
        yield case(f"LiF {r}", atom, "6-31g", {"A1": 2}, 2, states, CROSSING, frozen=2)

    magnetic = ({"Ag": 1, "B1u": 1}, 2, dimer, MAGNETIC)
    for r in (1.25, 1.625, 2.0):
        atom = bridge("He", r)
        yield case(f"H-He-H {r}", atom, "6-31g**", *magnetic, symmetry="D2h", spin=2, frozen=0)
    for r in (1.8, 2.0, 2.4):
        atom = bridge("F", r)
        yield case(f"[H-F-H]- {r}", atom, "6-31g", *magnetic, symmetry="D2h", spin=2, charge=-1)


def mean_field(entry):
    keys = ("atom", "basis", "charge", "spin", "symmetry")
    return gto.M(verbose=0, **{key: entry[key] for key in keys}).RHF().run(conv_tol=1e-11)


def by_symmetry(states):
    """The positions in `states` for each spin and irrep."""
    positions = {}
    for index, (spin, irrep, _) in enumerate(states):
        positions.setdefault((spin, irrep), []).append(index)
    return positions


def fci_roots(mf, frozen, spin, irrep, count, penalty):
    """The lowest energies of one spin and irrep, or None if another spin got in."""
    norb, nelec = mf.mol.nao - frozen, mf.mol.nelectron - 2 * frozen
    electrons = (nelec + spin) // 2, (nelec - spin) // 2
    mc = mcscf.CASCI(mf, norb, electrons).set(canonicalization=False)
    mc.fcisolver = fci.direct_spin1_symm.FCI(mf.mol)
    mc.fcisolver.set(wfnsym=irrep, nroots=count, conv_tol=1e-9, max_cycle=300, max_space=30)
    if penalty:
        mc.fix_spin_(shift=0.3, ss=spin * (spin + 2) / 4)
    mc.run()
    if not mc.converged:
        raise RuntimeError("FCI did not converge.")
    vectors, energies = (mc.ci, mc.e_tot) if count > 1 else ([mc.ci], [mc.e_tot])
    multiplicities = [fci.spin_op.spin_square0(ci, norb, electrons)[1] for ci in vectors]
    return list(energies) if max(multiplicities) < spin + 1.001 else None


def fci_energies(entry):
    mf = mean_field(entry)
    energies = [0.0] * len(entry["states"])
    for (spin, irrep), indices in by_symmetry(entry["states"]).items():
        problem = mf, entry["frozen"], spin, irrep, len(indices)
        roots = fci_roots(*problem, penalty=False) or fci_roots(*problem, penalty=True)
        for index, energy in zip(indices, roots, strict=True):
            energies[index] = round(float(energy), 9)
    return energies


if __name__ == "__main__":
    entries = []
    for entry in cases():
        entries.append({**entry, "e_fci": fci_energies(entry)})
        print(entry["name"], entries[-1]["e_fci"], flush=True)
    lines = ",\n".join(json.dumps(entry) for entry in entries)
    Path(__file__).with_name("set.json").write_text(f"[\n{lines}\n]\n")

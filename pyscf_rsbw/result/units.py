"""Units of energy."""

from pyscf.data import nist

from pyscf_rsbw.options import require_choice

PER_HARTREE = {
    "hartree": 1.0,
    "eV": nist.HARTREE2EV,
    "meV": 1e3 * nist.HARTREE2EV,
    "cm-1": nist.HARTREE2WAVENUMBER,
    "K": nist.HARTREE2J / nist.BOLTZMANN,
    "kcal/mol": nist.HARTREE2J * nist.AVOGADRO / 4184,
    "kJ/mol": nist.HARTREE2J * nist.AVOGADRO / 1000,
}


def per_hartree(unit: str) -> float:
    names = {name.lower(): name for name in PER_HARTREE} | {"eh": "hartree", "au": "hartree"}
    unit = names.get(str(unit).lower(), unit)
    require_choice("unit", unit, list(PER_HARTREE))
    return float(PER_HARTREE[unit])

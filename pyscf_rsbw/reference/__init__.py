"""From a PySCF CAS object to target states, canonical orbitals and integrals."""

"""Two-electron integrals, exact or fitted, behind one interface."""

"""Algebra in the active space: spin coupling, determinants and the CAS Hamiltonian.

Spins and their projections are doubled throughout (2S, 2M). A multiplet is stored as its M = S
component alone, and a set of CI vectors as an array [determinant, vector].
"""

"""The contracted space Q: its functions, their couplings to P, and H times a vector.

A function of a class with h holes and p particles is

    sum c[m, i.., a..] T_m[spins, M'] h+_i.. p+_a.. |mu S' M'> / sqrt(h! p!)

The internal index m names an active multiplet mu of the class's span, and a way T to couple its
spin with those of the holes and particles to the total S. So amplitudes and integrals carry
spatial orbitals alone.
"""

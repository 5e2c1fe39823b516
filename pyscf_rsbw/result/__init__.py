"""What a calculation gives back: energies, tables, J, warnings and checkpoints."""

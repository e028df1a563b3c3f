"""Lattices, terms, Hamiltonians and states."""

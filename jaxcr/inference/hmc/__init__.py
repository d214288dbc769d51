"""Tuning and judging Hamiltonian samplers."""

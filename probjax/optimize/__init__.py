"""Optimisation under chance constraints."""

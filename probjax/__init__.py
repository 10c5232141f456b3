"""Probabilistic constrained optimisation on flow networks."""

from probjax.errors import InputError

__all__ = ["InputError"]

"""Distributions as maps from standard normals, and the points that feed them."""

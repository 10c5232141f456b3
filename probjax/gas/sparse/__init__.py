"""Sparse linear algebra on batches of samples, with the samples on the last axis."""

"""Sparse matrices in SciPy, from lists of entries."""

from typing import Any

import numpy as np
import scipy.sparse as sp


def matrix(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> sp.csr_array:
    """A sparse matrix from its entries. Those with a negative row or column are left out."""
    rows, columns = np.asarray(rows, dtype=int), np.asarray(columns, dtype=int)
    values = np.broadcast_to(np.asarray(values, dtype=float), rows.shape)
    keep = (rows >= 0) & (columns >= 0)
    result = sp.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)
    result.eliminate_zeros()
    return result


def selection(indices: Any, size: int, values: Any = 1.0) -> sp.csr_array:
    """The matrix that picks `indices` from a vector, and gives zero for a negative one."""
    return matrix(np.arange(len(indices)), indices, values, (len(indices), size))

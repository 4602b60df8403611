"""Sweeps over one explicit matrix.

Four rows at a time share each load of the other operand. They come from the four quarters of the
matrix: the processor prefetches four long runs of memory better than many short ones.
"""

import numpy as np

from ...._arrays import Array
from ...._jit import kernel
from ...common.kernels import square


@kernel
def _rows(j: int, m: int) -> tuple[int, int, int, int]:
    """Rows past the end repeat the last, so that one loop serves."""
    quarter = (m + 3) // 4
    return j, min(j + quarter, m - 1), min(j + 2 * quarter, m - 1), min(j + 3 * quarter, m - 1)


@kernel
def _add(sums: tuple, weight: float, column: tuple) -> tuple:
    return (
        sums[0] + weight * column[0],
        sums[1] + weight * column[1],
        sums[2] + weight * column[2],
        sums[3] + weight * column[3],
    )


@kernel
def project(A: Array, basis: Array, out: Array) -> None:
    """``out[i] = A @ basis[i]``."""
    m, n = A.shape
    r, zero = len(basis), out.dtype.type(0)
    for j in range((m + 3) // 4):
        rows = _rows(j, m)
        a, b, c, d = A[rows[0]], A[rows[1]], A[rows[2]], A[rows[3]]
        for i in range((r + 3) // 4):
            vectors = _rows(i, r)
            s, t, u, v = basis[vectors[0]], basis[vectors[1]], basis[vectors[2]], basis[vectors[3]]
            ss = ts = us = vs = (zero, zero, zero, zero)
            for h in range(n):
                column = a[h], b[h], c[h], d[h]
                ss, ts = _add(ss, s[h], column), _add(ts, t[h], column)
                us, vs = _add(us, u[h], column), _add(vs, v[h], column)
            for at in range(4):
                out[vectors[0], rows[at]], out[vectors[1], rows[at]] = ss[at], ts[at]
                out[vectors[2], rows[at]], out[vectors[3], rows[at]] = us[at], vs[at]


@kernel
def correlate(A: Array, residual: Array, out: Array) -> None:
    """``out = Aᴴ @ residual``."""
    m, n = A.shape
    for h in range(n):
        out[h] = 0
    for j in range(m // 4):
        e, f, g, k = _rows(j, m - m % 4)
        a, b, c, d = A[e], A[f], A[g], A[k]
        s, t, u, v = residual[e], residual[f], residual[g], residual[k]
        for h in range(n):
            out[h] += np.conj(a[h]) * s + np.conj(b[h]) * t + np.conj(c[h]) * u + np.conj(d[h]) * v
    for j in range(m - m % 4, m):
        a, s = A[j], residual[j]
        for h in range(n):
            out[h] += np.conj(a[h]) * s


@kernel
def column_norms(A: Array, out: Array) -> None:
    """The squared norm of each column."""
    m, n = A.shape
    for h in range(n):
        out[h] = 0
    for j in range(m // 4):
        e, f, g, k = _rows(j, m - m % 4)
        a, b, c, d = A[e], A[f], A[g], A[k]
        for h in range(n):
            out[h] += square(a[h]) + square(b[h]) + square(c[h]) + square(d[h])
    for j in range(m - m % 4, m):
        for h in range(n):
            out[h] += square(A[j, h])

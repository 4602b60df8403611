"""Sweeps over one explicit matrix. Four rows at a time share each load of the other operand."""

import numpy as np

from .._arrays import Array
from .._jit import kernel
from .least_squares import square


@kernel
def project(A: Array, basis: Array, out: Array) -> None:
    """``out[i] = A @ basis[i]``. Rows past the end repeat the last, so that one loop serves."""
    m, n = A.shape
    r = len(basis)
    for j0 in range(0, m, 4):
        j1, j2, j3 = min(j0 + 1, m - 1), min(j0 + 2, m - 1), min(j0 + 3, m - 1)
        a, b, c, d = A[j0], A[j1], A[j2], A[j3]
        for i0 in range(0, r, 4):
            i1, i2, i3 = min(i0 + 1, r - 1), min(i0 + 2, r - 1), min(i0 + 3, r - 1)
            s, t, u, v = basis[i0], basis[i1], basis[i2], basis[i3]
            sa = sb = sc = sd = ta = tb = tc = td = out.dtype.type(0)
            ua = ub = uc = ud = va = vb = vc = vd = out.dtype.type(0)
            for h in range(n):
                sa, sb, sc, sd = sa + s[h] * a[h], sb + s[h] * b[h], sc + s[h] * c[h], sd + s[h] * d[h]  # fmt: skip # noqa: E501
                ta, tb, tc, td = ta + t[h] * a[h], tb + t[h] * b[h], tc + t[h] * c[h], td + t[h] * d[h]  # fmt: skip # noqa: E501
                ua, ub, uc, ud = ua + u[h] * a[h], ub + u[h] * b[h], uc + u[h] * c[h], ud + u[h] * d[h]  # fmt: skip # noqa: E501
                va, vb, vc, vd = va + v[h] * a[h], vb + v[h] * b[h], vc + v[h] * c[h], vd + v[h] * d[h]  # fmt: skip # noqa: E501
            out[i0, j0], out[i0, j1], out[i0, j2], out[i0, j3] = sa, sb, sc, sd
            out[i1, j0], out[i1, j1], out[i1, j2], out[i1, j3] = ta, tb, tc, td
            out[i2, j0], out[i2, j1], out[i2, j2], out[i2, j3] = ua, ub, uc, ud
            out[i3, j0], out[i3, j1], out[i3, j2], out[i3, j3] = va, vb, vc, vd


@kernel
def correlate(A: Array, residual: Array, out: Array) -> None:
    """``out = Aᴴ @ residual``."""
    m, n = A.shape
    for h in range(n):
        out[h] = 0
    for j in range(0, m - 3, 4):
        a, b, c, d = A[j], A[j + 1], A[j + 2], A[j + 3]
        s, t, u, v = residual[j], residual[j + 1], residual[j + 2], residual[j + 3]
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
    for j in range(0, m - 3, 4):
        a, b, c, d = A[j], A[j + 1], A[j + 2], A[j + 3]
        for h in range(n):
            out[h] += square(a[h]) + square(b[h]) + square(c[h]) + square(d[h])
    for j in range(m - m % 4, m):
        for h in range(n):
            out[h] += square(A[j, h])

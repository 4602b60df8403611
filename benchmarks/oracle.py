"""The least-squares fit of someone who knows the truth. It shares no code with the solvers."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from lrsccs.datasets import Problem


def oracle_fit(problem: Problem, rounds: int = 8) -> np.ndarray:
    """Alternating least squares from the true basis, on the true supports."""
    operators, Y, U = problem.operators, problem.Y, problem.components
    q, m, n = operators.shape
    frames, r = np.arange(q), len(U)
    supports = problem.sparse.indices.reshape(q, -1)
    columns = operators.columns(frames, supports, Y.dtype)
    for left in reversed(range(rounds)):
        design = np.concatenate([operators.project(frames, U), columns], axis=1)
        solution = (Y[:, None] @ np.linalg.pinv(design))[:, 0]
        B, S = solution[:, :r], np.zeros((q, n))
        np.put_along_axis(S, supports, solution[:, r:], axis=1)
        if left:
            measure = LinearOperator(
                (q * m, r * n),
                lambda u, B=B: operators.forward(B @ u.reshape(r, n)).ravel(),
                lambda y, B=B: (B.T @ operators.adjoint(y.reshape(q, m))).ravel(),
                dtype=float,
            )
            misfit = Y - operators.forward(B @ U + S)
            U = U + lsqr(measure, misfit.ravel(), iter_lim=5)[0].reshape(r, n)
    return B @ U + S

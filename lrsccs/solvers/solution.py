"""What solvers return."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .._arrays import Array


@dataclass
class FrameFits:
    """The part of a fit that belongs to single frames: x_k = b_k U + s_k."""

    coefficients: Array  # (q, r)
    sparse: sparse.csr_array  # (q, n)
    residuals: Array  # (q,): ‖y_k − A_k x_k‖ / ‖y_k‖, and 0 where y_k = 0

    @classmethod
    def join(cls, parts: Sequence["FrameFits"]) -> "FrameFits":
        """The fits of consecutive blocks as one."""
        return cls(
            np.concatenate([part.coefficients for part in parts]),
            sparse.csr_array(sparse.vstack([part.sparse for part in parts], format="csr")),
            np.concatenate([part.residuals for part in parts]),
        )


@dataclass
class Solution:
    """A fitted model."""

    basis: Array  # (r, n), orthonormal rows
    frames: FrameFits
    converged: bool = False
    #: Relative error on measurements that the fit had not seen; None if it saw them all.
    holdout_error: float | None = None
    #: Frames that the solver knows it did not recover.
    unrecovered: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    #: Further reasons not to trust the fit, as whole sentences.
    doubts: list[str] = field(default_factory=list)


def relative(squared_errors: Array, energies: Array) -> Array:
    """The root of errors over energies, and 0 where there is no energy."""
    return np.sqrt(np.divide(squared_errors, energies, np.zeros(len(energies)), where=energies > 0))

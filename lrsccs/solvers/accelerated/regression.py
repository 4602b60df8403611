"""A block's share of the robust regression in `crowded`."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array


@dataclass
class Regression:
    """For each entry, sums over frames of a weighted least-squares problem."""

    gram: Array  # (entries, r, r)
    along: Array  # (entries, r)
    log_misfit: Array  # (entries,)


def regress(B: Array, columns: Array, shift: Array, scale: Array, floor: float) -> Regression:
    """A block's share of one round. `columns` holds its frames' sparse values at the entries."""
    B = B.astype(np.result_type(B, float))
    misfit = columns - B @ shift
    squares = np.abs(misfit) ** 2 + floor
    weights, r = 1 / (1 + squares / scale), B.shape[1]
    gram = weights.T @ (B.conj()[:, :, None] * B[:, None]).reshape(len(B), r * r)
    along = (weights * misfit).T @ B.conj()
    return Regression(gram.reshape(-1, r, r), along, np.log(squares).sum(axis=0))

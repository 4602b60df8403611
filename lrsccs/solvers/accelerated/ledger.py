"""A block's numbers for each frame, and the weights that follow from them."""

import numpy as np

from ..._arrays import Array
from ..common.solution import relative
from .messages import Plan, Sums, Survey

#: A frame's weight is (1 + this) / (its leverage + this), with 1 the mean leverage.
_LEVERAGE_FLOOR = 0.5
#: A frame has a component to itself from this leverage on, of at most 1.
_ALONE = 0.97


class Ledger:
    """Each array has an entry for each frame, as of the last visit."""

    def __init__(self, energies: Array, counts: Array, importance: Array, eps: float) -> None:
        self.energies, self.counts = energies, counts  # ‖y_k‖², and its measurements
        self.importance = importance  # less for the older frames of a stream
        self.rounding = eps**2 * energies
        self.losses = energies.copy()  # ‖r_k‖²
        self.fitted = counts.astype(float)  # measurements not held out
        self.spare = counts.astype(float)  # those less the frame's unknowns
        self.sizes = np.zeros(len(counts), np.int64)  # sparse entries
        self.weights, self.held_errors, self.held_energies = np.zeros((3, len(counts)))
        self.gains = np.zeros(len(counts))  # the mean squared norm of A_k's columns

    def survey(self) -> Survey:
        live = self.energies > 0
        logs = np.log(self.energies[live] / self.counts[live])
        totals = float(self.energies.sum()), int(self.counts.sum())
        return Survey(*totals, float(logs.sum()), len(logs))

    def sums(self, at: slice, B: Array, back: Array, plan: Plan) -> Sums:
        """Weigh the frames `at`, with coefficients `B` and back-projected residuals `back`."""
        losses, rounding, weights = self.losses[at], self.rounding[at], self.weights[at]
        spare = self.spare[at] = self.fitted[at] - self.sizes[at] - B.shape[1]
        live = (spare >= 1) & (self.energies[at] > 0)
        levels = (losses + rounding)[live] / spare[live]
        weights[:] = 0
        weights[live] = np.minimum(plan.cap / levels, 1) * self.importance[at][live]
        weighted = B.conj().T * weights
        gram = plain_gram = weighted @ B
        weight = float(weights.sum())
        if plan.leverage is not None:
            leverages = np.vecdot(B, B @ plan.leverage).real
            weights *= (1 + _LEVERAGE_FLOOR) / (leverages + _LEVERAGE_FLOOR)
            weighted = B.conj().T * weights
            gram = weighted @ B
        held = self.counts[at] - self.fitted[at]
        holding = live & (held > 0)
        misses = (self.held_errors[at] + rounding)[holding] / held[holding]
        return Sums(
            descent=weighted.astype(back.dtype) @ back,
            gram=gram,
            plain_gram=plain_gram,
            weight=weight,
            loss=float(weights @ losses),
            residual=float(losses.sum()),
            log_level=float(np.log(levels).sum()),
            live=len(levels),
            entries=int(self.sizes[at].sum()),
            held=int(held.sum()),
            held_error=float(self.held_errors[at].sum()),
            held_energy=float(self.held_energies[at].sum()),
            held_loss=float(weights @ self.held_errors[at]),
            log_held=float(np.log(misses).sum()),
            holding=len(misses),
        )

    def capping(self, at: slice, level: float) -> Array:
        """The factors on squared residuals that bring those of the frames `at` down to `level`."""
        allowed = level * np.maximum(self.spare[at], 0)
        return relative(allowed, np.maximum(self.losses[at], allowed)) ** 2 * self.importance[at]

    def are_alone(self, B: Array, inverse_gram: Array, n: int) -> Array:
        """Frames that have a component to themselves, which then fits all their measurements."""
        leverages = self.weights * np.vecdot(B, B @ inverse_gram).real
        return (leverages > _ALONE) & (self.counts < n)

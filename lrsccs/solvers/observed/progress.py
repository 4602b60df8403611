"""How a fit is getting on, and when it may stop."""

import numpy as np

from .block import ColumnSums
from .columns import Columns
from .model import FactorModel

#: Progress is slow when an iteration leaves more than this share of the error and of the noise.
_SLOW = 0.7
#: The fit has converged when an iteration changes both by less than this.
_STILL = 0.01
#: They may then be this far above their lowest.
_WOBBLE = 0.05
#: The same for pictures, where the factors would go on to creep into the moving objects.
_STILL_PICTURE = 0.04
#: Iterations that new factors get before they are judged.
_GRACE = 3
#: Iterations for which a fit waits for single columns, whose noise still changes by the factor.
_PATIENCE, _UNSETTLED = 20, 2.0
#: A fit is exact when its typical noise is within this factor of rounding.
_EXACT = 10.0
#: In the leave-one-out error an outlier costs its cutoff, up to this.
_OUTLIER_COST = 20.0


class Progress:
    """Geometric means over the columns, so that their units do not matter."""

    def __init__(self, columns: Columns, is_picture: bool) -> None:
        self._columns, self._is_picture = columns, is_picture
        self.error = self.level = np.inf  # the lowest leave-one-out error and noise
        self.residual = self.holdout_error = 0.0  # relative, in the user's units
        self._ratios, self._lowest = np.zeros(2), np.full(2, np.inf)
        self._age = self._calm = self._waited = 0
        self._is_at_rounding = self.is_exact = False

    def note(self, sums: ColumnSums, old: FactorModel, new: FactorModel) -> None:
        """Take in a visit with `old`, which led to `new`."""
        columns, seen = self._columns, sums.above + sums.below
        weights = seen * columns.varied / (seen[columns.varied].sum() or 1)
        errors = (sums.left_out + new.noise) / (sums.inliers + 1) + columns.rounding
        outliers = 1 - sums.inliers / np.maximum(seen, 1e-30)
        costs = np.log(errors) + outliers * np.minimum(old.cutoff, _OUTLIER_COST)
        error, level = np.exp(weights @ costs), np.exp(weights @ np.log(new.noise))
        self._ratios = np.array([error, level]) / self._lowest
        self._lowest = np.minimum(self._lowest, [error, level])
        # A first visit flatters new factors: it does not know their leverage.
        self.error = min(self.error, error) if self._age else np.inf
        self.level, self._age = self._lowest[1], self._age + 1
        is_calm = np.abs(np.log(new.noise / old.noise)).max() < np.log(_UNSETTLED)
        self._calm = self._calm + 1 if is_calm else 0

        self.is_exact = columns.typical(new.noise / columns.rounding) < _EXACT
        self._is_at_rounding = bool((new.noise < _EXACT * columns.rounding).all())

        units = (new.scale / new.scale.max()) ** 2
        signal = np.sum(np.abs(new.uncentred) ** 2, axis=0)
        energy = units @ (sums.inliers * signal + sums.errors) or 1.0
        self.residual = float(np.sqrt(units @ sums.errors / energy))
        self.holdout_error = float(np.sqrt(units @ sums.left_out / energy))

    def restart(self) -> None:
        """The factors have changed."""
        self._age, self._waited, self._lowest = 0, 0, np.full(2, np.inf)

    def is_slow(self, factors: int) -> bool:
        # A picture's many pixels fix the factors at once.
        grace = _GRACE if factors and not self._is_picture else 2
        return self._age >= grace and self._ratios.min() > _SLOW

    def has_converged(self) -> bool:
        if self._is_at_rounding:
            return True
        if self._age < 2 or self._ratios.min() < _SLOW:
            return False
        self._waited += 1
        if self._ratios.min() <= 1 - (_STILL_PICTURE if self._is_picture else _STILL):
            return False
        is_settled = self._ratios.max() < 1 + _WOBBLE and (self._calm > 1 or self._is_picture)
        return is_settled or self._waited > _PATIENCE

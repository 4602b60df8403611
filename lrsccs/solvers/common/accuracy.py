"""An estimate of the error in the frames that needs no truth, and what it says about a fit.

With p unknowns, N measurements, the noise variance σ² and the mean diagonal g of A_kᴴ A_k,

    noise        σ² / g × (p + r n (noise gain − 1)) × N / (N − p), as in least squares,
                 and a little for components that are lost in it
    unexplained  N / g × what held-out measurements miss beyond that, and all of the lost frames
    hidden       the frames' energy × the share of directions that no A_k shows
    masked       the outliers' energy × the share of entries at which they would not show

add up to the squared error. The residual is taken for noise. Detail that the model lacks but that
spreads over all measurements looks the same, so on recordings the estimate can be low.
"""

from dataclasses import dataclass

import numpy as np

from .metric import Metric
from .task import Layout

#: Held-out squared errors scatter about their mean by √(2 / their number). So many such
#: deviations are put down to chance.
_DEVIATIONS = 3.0
#: A fit that counts more unknowns than this share of the measurements has shrunk them, or gets a
#: warning that it interpolates.
_MOST_UNKNOWNS = 0.7
#: Hidden directions are worth a warning from this share of the noise's squared error on.
_NOTABLE = 0.25
#: So is the first relative error whatever its cause, and the second if noise explains little of it.
_USELESS, _LARGE = 0.3, 0.1
#: Measurements are few if one component takes this share of them. A fit can then be stuck far from
#: the truth and look noisy, so the second error is worth a warning.
COSTLY, _UNSURE = 0.1, 0.05
#: Components that may have been missed.
_MISSED = 2.0


@dataclass(frozen=True)
class Evidence:
    """What a fit leaves to judge it by, in any one unit."""

    rank: int
    entries: int
    energy: float  # of the fitted frames
    residual: float  # Σ ‖y_k − A_k x_k‖²
    held_error: float = 0.0  # the mean square on measurements that the fit had not seen
    held: int = 0  # their number
    lost: int = 0  # frames that are known to be wrong
    masked: float = 0.0  # the energy to expect of outliers where they would not show


@dataclass(frozen=True)
class Accuracy:
    """Squared errors, over the energy of the frames."""

    noise: float
    unexplained: float
    hidden: float
    directions: int  # that are hidden
    n: int
    has_lost: bool = False  # frames, which get a warning of their own
    masked: float = 0.0
    may_be_stuck: bool = False  # for too few measurements, or a step that ignores their colour

    @classmethod
    def of(cls, fit: Evidence, layout: Layout, metric: Metric) -> "Accuracy":
        n, N, gain = layout.n, layout.measurements, float(metric.diagonal.sum()) / layout.n
        if not (fit.energy and gain):
            return cls(float(fit.residual > 0), 0.0, 0.0, 0, n)
        unknowns = fit.rank * (n + layout.q - fit.rank) + fit.entries
        unknowns = min(unknowns, int(_MOST_UNKNOWNS * N))
        spare = max(N - unknowns, 1)
        variance, scale = fit.residual / spare, gain * fit.energy
        noise = variance * (unknowns + fit.rank * n * (metric.noise_gain - 1)) * N / spare
        # A component that is weaker than its own noise would be is missed, and passes for noise.
        cost = (n + layout.q) / N
        noise += variance * N * min(_MISSED * cost, 1)
        expected = variance * N / spare * (1 + _DEVIATIONS * np.sqrt(2 / max(fit.held, 1)))
        unexplained = max(fit.held_error - expected, 0.0) * N
        unexplained += fit.lost / layout.q * scale
        return cls(
            noise / scale,
            unexplained / scale,
            metric.hidden / n,
            metric.hidden,
            n,
            fit.lost > 0,
            fit.masked / fit.energy,
            cost > COSTLY or (layout.is_coloured and metric.root is None),
        )

    @property
    def error(self) -> float:
        """‖X − truth‖ / ‖truth‖."""
        return float(np.sqrt(self.noise + self.unexplained + self.hidden + self.masked))

    def doubts(self, others: list[str]) -> list[str]:
        """`others`, which name their causes, and what the estimate adds to them."""
        about = f"The frames' relative error is about {self.error:.1g}"
        if self.hidden > _NOTABLE * self.noise:
            return [
                *others,
                f"The operators hide {self.directions} of the {self.n} directions of a frame, as a "
                f"blur hides fine detail. Those are left out. {about} if the frames have their "
                "share in them. Add measurements that show them.",
            ]
        if others or self.has_lost:
            return others
        if self.masked > _NOTABLE * self.noise:
            return [
                "The operators hide outliers at some entries of some frames, or cannot tell them "
                f"from the low-rank part. {about}. Let every frame measure every entry."
            ]
        most = _LARGE if self.unexplained > self.noise else _USELESS
        if self.error > (_UNSURE if self.may_be_stuck else most):
            return [
                f"{about}. Measure more, use more frames, or leave the model freer to fit them."
            ]
        return others

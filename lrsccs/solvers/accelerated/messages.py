"""What the outer loop and the blocks of frames tell each other."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array


@dataclass(frozen=True)
class Setup:
    """What all blocks of a fit are told once."""

    bound: int | None  # sparse entries per frame; None lets each frame decide
    seed: int
    tolerance: float  # the relative residual of an exact fit
    unit: float = 1.0  # the measurements are divided by this
    decay: float = 1.0  # a frame counts this much as the next
    frames: int = 0  # in all blocks
    measurements: int = 0  # the most in a frame of any block


@dataclass(frozen=True)
class Plan:
    """What the outer loop asks of one visit."""

    level: float = np.inf  # squared residual per measurement of a typical frame, last time
    cap: float = np.inf  # frames above this level are weighted down to it
    passing: float = 0.0  # the part of `level` that is the basis's error, and about to go
    effort: int = 0  # -1 may leave s_k alone, 0 is routine, 1 looks harder, 2 as hard as it can
    stride: int = 0  # every stride-th measurement is held out; 0 for none
    leverage: Array | None = None  # (Bᴴ B)⁻¹ q / r, to even out the frames' say in the basis


@dataclass
class Sums:
    """What a visit returns. Frames far above the typical residual are given less weight."""

    descent: Array  # Σ w_k b_kᴴ (A_kᴴ r_k): minus the gradient for the basis
    gram: Array  # Σ w_k b_kᴴ b_k
    plain_gram: Array  # the same before `Plan.leverage`
    weight: float = 0.0  # Σ w_k, before `Plan.leverage`
    loss: float = 0.0  # Σ w_k ‖r_k‖²
    residual: float = 0.0  # Σ ‖r_k‖²
    log_level: float = 0.0  # Σ log(‖r_k‖² / spare measurements), over the live frames
    live: int = 0  # frames with energy and spare measurements
    entries: int = 0
    held: int = 0  # measurements held out
    held_error: float = 0.0
    held_energy: float = 0.0
    held_loss: float = 0.0  # the held-out error, weighted as `loss` is
    log_held: float = 0.0  # Σ log(squared error per held-out measurement), over frames with some
    holding: int = 0  # those frames
    diagonal: Array | None = None  # of Σ w_k A_kᴴ A_k, unless it is as before

    @property
    def level(self) -> float:
        """A geometric mean, which a few lost frames hardly move."""
        return float(np.exp(self.log_level / self.live)) if self.live else 0.0

    @property
    def held_level(self) -> float:
        """The same for held-out measurements, where a few low frequencies would rule a sum."""
        return float(np.exp(self.log_held / self.holding)) if self.holding else 0.0


@dataclass
class Survey:
    """What is known before the first visit."""

    energy: float
    measurements: int
    frames: int
    log_level: float  # Σ log(energy per measurement), over the frames that have some
    live: int

    @property
    def level(self) -> float:
        """The energy per measurement, but not ruled by one frame of garbage."""
        typical = np.exp(self.log_level / self.live) if self.live else 0.0
        return float(min(self.energy / max(self.measurements, 1), 10 * typical))

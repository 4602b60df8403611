"""What the outer loop knows about a problem, and which kind of block suits it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import Array, runs
from ..._memory import check_memory
from ...operators._measurements import Measurements
from ...operators._transforms import Transform
from ...parallel._runner import BlockFactory
from ..accelerated.block import Block
from ..accelerated.gains import signs
from ..accelerated.greedy.block import MOST_ENTRIES, FewBlock
from ..accelerated.messages import Setup
from ..accelerated.thresholding.block import ManyBlock

#: Frames with more measurements than this are taken to have many sparse entries.
_FEW_MEASUREMENTS = 1024


@dataclass(frozen=True)
class Layout:
    """A problem's sizes and types. It is small, so a worker can send it."""

    q: int
    m: int  # equations per frame, real ones if the frames are real
    n: int
    measurements: int  # equations in all frames
    frame_shape: tuple[int, ...]
    dtype: np.dtype  # of the frames
    transform: Transform
    pointwise: bool
    peak: float  # the largest magnitude in Y
    #: What a few of the A_k make of one fixed vector; None once two of them differ.
    fingerprint: Array | None
    explicit: bool = False  # the A_k are matrices
    usual_peak: float = 0.0  # the largest magnitude in a typical frame

    @classmethod
    def of(cls, data: Measurements) -> "Layout":
        q, m, n = data.operators.shape
        # The basis and the solver's copies of it, at a typical rank.
        check_memory(256 * n, f"A fit of frames with {n} entries")
        Y, operators = data.operators[:1]._standardize(data[:1]._rows())
        doubled = data.operators.real and data._measurement_type().kind == "c"
        # Mirror images among a real frame's samples merge; the first frame tells how many.
        kept = operators.counts[0] / data.operators.counts[0] if Y.any() else 1 + doubled
        peaks, usual = np.concatenate([_peaks(data[at]) for at in runs(q, 2**20 // m)], axis=1)
        some = np.unique(np.array([0, 1, q // 2, q - 1]) % q)
        answers = data.operators.project(some, signs(n)[None].astype(Y.dtype))[:, 0]
        _check_gain(answers, Y.dtype)
        alike = (answers == answers[0]).all()
        return cls(
            q=q,
            m=m * (1 + doubled),
            n=n,
            measurements=round(data.operators.counts.sum() * kept),
            frame_shape=data.operators.frame_shape,
            dtype=Y.dtype,
            transform=operators._factor()[0],
            pointwise=data.operators._pointwise,
            peak=float(peaks.max()),
            fingerprint=answers[0, :16] if alike else None,
            explicit=data.operators._explicit,
            usual_peak=float(np.quantile(usual[usual > 0], 0.5, method="lower"))
            if usual.any()
            else 0,
        )

    def __add__(self, other: "Layout") -> "Layout":
        ours, theirs = (
            (x.frame_shape, x.dtype.name, type(x.transform).__name__, x.pointwise)
            for x in (self, other)
        )
        if ours != theirs:
            raise ValueError(
                f"The parts do not match: one has frames of shape {ours[0]} and type {ours[1]}, "
                f"another {theirs[0]} and {theirs[1]}. Give all parts the same frame shape, "
                "precision and kind of operator."
            )
        alike = np.array_equal(self.fingerprint, other.fingerprint)  # type: ignore[arg-type]
        return replace(
            self,
            q=self.q + other.q,
            m=max(self.m, other.m),
            measurements=self.measurements + other.measurements,
            peak=max(self.peak, other.peak),
            usual_peak=max(self.usual_peak, other.usual_peak),
            fingerprint=self.fingerprint if alike else None,
        )

    @property
    def unit(self) -> float:
        """A power of two to divide Y by, where its squares would leave single precision."""
        exponent = round(np.log2(self.peak)) if self.peak else 0
        return 2.0**exponent if not -8 <= exponent <= 17 else 1.0

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def is_picture(self) -> bool:
        """Grey or in colour, flat or a volume: two axes have at least 8 entries."""
        return sum(length >= 8 for length in self.frame_shape) >= 2

    def block_type(self, bound: int | None) -> type[Block]:
        if bound is not None and bound <= 16 and self.m <= 8 * _FEW_MEASUREMENTS:
            return FewBlock
        is_few = self.m <= _FEW_MEASUREMENTS and (bound is None or bound <= MOST_ENTRIES)
        return FewBlock if is_few else ManyBlock


def _peaks(data: Measurements) -> Array:
    """Each frame's largest magnitude, and the same but for fill values such as 1e20."""
    rows = data._rows()
    parts = rows.view(rows.real.dtype)
    peaks = np.tile(np.maximum(parts.max(axis=1), -parts.min(axis=1)).astype(float), (2, 1))
    for k in np.flatnonzero((peaks[0] >= 1e9) & data.operators._pointwise):
        peaks[1, k] = np.median(np.abs(rows[k][rows[k] != 0]))
    return peaks


def _check_gain(answers: Array, dtype: np.dtype) -> None:
    """Y is scaled to keep its squares in range, but the operators are not."""
    gain, limits = float(np.abs(answers).max()), np.finfo(dtype)
    if 0 < gain < float(limits.tiny) ** 0.5 or float(limits.max) ** 0.5 < gain < np.inf:
        raise ValueError(
            f"The operators scale a frame by about {gain:.0e}, whose square {limits.dtype} cannot "
            "hold. Divide the operators (or coil maps) and Y by that factor."
        )


@dataclass(frozen=True)
class Task:
    """A problem and the user's choices."""

    layout: Layout
    bound: int | None = None
    rank: int | None = None
    energy_threshold: float | None = None
    max_iter: int = 200
    tol: float | None = None
    seed: int = 0
    decay: float = 1.0
    #: Stop a little sooner, to keep up with a live recording.
    hurried: bool = False

    @property
    def tolerance(self) -> float:
        """The relative residual at which a fit is exact."""
        if self.tol is not None:
            return self.tol
        return 4e-14 if self.layout.eps < 1e-10 else 8 * self.layout.eps

    @property
    def is_saturated(self) -> bool:
        """Whether any frames have the rank that was asked for: nothing is noise or outlier."""
        return self.rank == min(self.layout.q, self.layout.n) > 1

    @property
    def few(self) -> bool:
        """Whether a visit minimises over b_k and s_k, rather than taking a step."""
        return self.layout.block_type(self.bound) is FewBlock

    @property
    def thresholds(self) -> bool:
        """Whether a visit takes a thresholding step through the operators."""
        return self.layout.block_type(self.bound) is ManyBlock

    @property
    def factory(self) -> BlockFactory:
        layout = self.layout
        setup = Setup(
            self.bound, self.seed, self.tolerance, layout.unit, self.decay, layout.q, layout.m
        )
        return partial(self.layout.block_type(self.bound), setup=setup)

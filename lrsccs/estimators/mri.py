"""The estimator for dynamic MRI."""

from typing import Any, cast

from .._arrays import Array, as_seed, check_count
from .._memory import check_memory
from ..operators._measurements import Measurements
from ..solvers.common.monitor import Monitor
from ..solvers.common.solution import FrameFits, Solution
from ..solvers.common.task import Layout
from ..solvers.pictures.encode import MRIPrior, encode, held_out
from ..solvers.pictures.solver import MRISolution, solve_mri
from .base import FactoredEstimator
from .validation import check_model_size, check_number, check_optional_count

_DEFAULT_RANK = 16


class AltGDminMRI(FactoredEstimator):
    """Low rank + sparse recovery with the spatial priors that anatomy needs.

    Frames are a mean image, a few basis images whose edges and values are locally low rank, and
    a remainder that is sparse and piecewise smooth. The weights of these priors follow from the
    scale of the data and from its noise, so there is nothing to tune.

    Parameters
    ----------
    rank : int, optional
        The number of basis images, counting the mean; by default 16, or as many as the data can
        have. The priors suppress those that are not needed.
    smoothing : float, default=1.0
        Multiplies the final threshold that the noise calls for. More gives smoother frames, and
        0 follows the measurements as closely as the solver can.
    max_iter : int, default=200
        The most iterations.
    n_jobs : int, optional
        Threads, by joblib's convention.
    random_state : int, Generator or RandomState, optional
        The seed of the held-out measurements and of the priors' tiling. None is a fixed seed.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    components_ : ndarray of shape (rank_, n)
        The basis, with orthonormal rows. It spans the mean image.
    coefficients_ : ndarray of shape (q, rank_)
        The b_k.
    sparse_ : scipy.sparse.csr_array of shape (q, n)
        The remainder.
    rank_ : int
        The number of basis images.
    threshold_ : float
        The final threshold, in the units of the frames: detail below it is taken for noise.
    holdout_error_ : float or None
        The error on one measurement in 41 before the fit had seen it, relative to the root
        mean square of all. None if there were too few.
    estimated_error_ : float
        An estimate of ‖recovered − true frames‖ / ‖true frames‖.
    residuals_ : ndarray of shape (q,)
        ‖y_k − A_k x_k‖ / ‖y_k‖.
    unrecovered_frames_ : ndarray
        The frames without samples. They are interpolated from their neighbours.
    frame_shape_ : tuple of int
        The shape of one frame.
    n_iter_ : int
        The iterations run.
    converged_ : bool
        Whether the threshold came to rest within `max_iter`.
    history_ : dict of ndarray
        The ``time``, ``residual`` and ``rank`` of each iteration.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        smoothing: float = 1.0,
        max_iter: int = 200,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.smoothing = smoothing
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit_transform(self, Y: Any, operators: Any = None, **params: Any) -> Array:
        """Fit, and then `transform` the same frames.

        The result differs a little from `coefficients_`, which were fitted with the basis.

        Parameters
        ----------
        Y : array-like of shape (q, m), or Measurements
            The measurements.
        operators : MeasurementOperator, optional
            Their operators, as in `fit`.
        **params
            Passed to `fit`.

        Returns
        -------
        ndarray of shape (q, rank_)
            The b_k.
        """
        return self.fit(Y, operators, **params).transform(Y, operators)

    def _solve(self, data: Measurements, monitor: Monitor) -> Solution:
        q, _, n = data.operators.shape
        rank = check_optional_count(self.rank, "rank", 1)
        check_model_size(rank, None, q, n + 1, n)  # the priors make up for few measurements
        check_memory(6 * q * n * data.Y.itemsize, "A fit, which holds six copies of the series,")
        Layout.of(data)  # refuses operators whose scale is out of range
        return solve_mri(
            data,
            monitor,
            rank=rank or min(_DEFAULT_RANK, q, n),
            smoothing=check_number(self.smoothing, "smoothing", high=1e3),
            max_iter=check_count(self.max_iter, "max_iter"),
            n_jobs=self.n_jobs,
            seed=0 if self.random_state is None else as_seed(self.random_state),
        )

    def _store(self, solution: Solution, monitor: Monitor) -> None:
        super()._store(solution, monitor)
        self.threshold_ = cast(MRISolution, solution).threshold

    def _encode(self, data: Measurements) -> tuple[FrameFits, Array]:
        fits = encode(data, self._prior(), self.n_jobs)
        return fits, self._misfits(data, fits)

    def _held_out(self, data: Measurements) -> tuple[float, float]:
        return held_out(data, self._prior(), self.n_jobs)

    def _prior(self) -> MRIPrior:
        return MRIPrior(self.components_, self.coefficients_, self.threshold_, self.frame_shape_)

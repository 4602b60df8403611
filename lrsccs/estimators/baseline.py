"""The convex method that AltGDmin is compared with."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._arrays import Array, as_seed, check_count, complex_type, squared_norms
from .._memory import check_memory
from ..operators._measurements import Measurements
from ..parallel._threads import Threads
from ..solvers.common.doubts import with_doubts
from ..solvers.common.monitor import Monitor
from ..solvers.common.solution import FrameFits, Solution
from ..solvers.common.task import Layout
from ..solvers.convex.prox import InSubspace, LowRank, Sparse
from ..solvers.convex.solver import DataTerm, Settings, minimize, penalty_unit
from .base import FactoredEstimator
from .validation import (
    check_choice,
    check_model_size,
    check_number,
    check_optional_count,
    entries_per_frame,
)


class LSLinBaseline(FactoredEstimator):
    """Convex low rank + sparse recovery by proximal gradient steps (Lin and Fessler, 2019).

    It minimises ½‖A(L + S) − Y‖² + λ_L‖L‖_* + λ_S‖TS‖₁. Unlike AltGDmin it holds dense (q, n)
    arrays while it runs, and the penalties bias the result in proportion to their size. For real
    frames, a Fourier sample stands for itself and its mirror image in the first term.

    Parameters
    ----------
    lambda_l : float, optional
        λ_L as a share of σ, the largest singular value of the back-projection Aᴴ(Y). The
        default is 0.001; raise it for noisy data. If both `rank` and `sparsity` are given, the
        default is 1e-15: the penalties, which always start large and fall, then fade away.
    lambda_s : float, optional
        λ_S as a share of σ / √max(q, n). Equal to `lambda_l`, it weighs the two penalties as
        robust PCA does. The default is 1.4 times `lambda_l`, which needs fewer measurements.
    sparse_domain : {"identity", "temporal_fft"}, default="identity"
        T: S is sparse itself, or after a unitary DFT along the frames, as in dynamic MRI.
    solver : {"pogm", "fista", "ista"}, default="pogm"
        The kind of momentum. It restarts whenever the cost rises.
    rank : int, optional
        Keep at most this many singular values of L.
    sparsity : int or float, optional
        Keep at most this many entries, or this share, of each frame of S. With `rank`, this
        gives the modified, non-convex form that Babu and Vaswani compare with.
    max_iter : int, default=1000
        The most iterations.
    tol : float, default=0.01
        Stop when the optimality conditions hold to this share of the gradient's norm.
    n_jobs : int, optional
        Threads, by joblib's convention.
    random_state : int, Generator or RandomState, optional
        Seeds the power method that finds the operators' norm. None is a fixed seed.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    components_ : ndarray of shape (rank_, n)
        The right singular vectors of L.
    coefficients_ : ndarray of shape (q, rank_)
        L on that basis.
    sparse_ : scipy.sparse.csr_array of shape (q, n)
        S, not transformed.
    penalties_ : ndarray of shape (2,)
        λ_L and λ_S in the units of the data.
    rank_ : int
        The rank of L.
    residuals_ : ndarray of shape (q,)
        ‖y_k − A_k x_k‖ / ‖y_k‖.
    n_iter_ : int
        The iterations run.
    converged_ : bool
        Whether `tol` was met.
    history_ : dict of ndarray
        "time", "residual" and "rank" after each iteration.
    """

    def __init__(
        self,
        lambda_l: float | None = None,
        lambda_s: float | None = None,
        *,
        sparse_domain: str = "identity",
        solver: str = "pogm",
        rank: int | None = None,
        sparsity: float | None = None,
        max_iter: int = 1000,
        tol: float = 0.01,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.lambda_l = lambda_l
        self.lambda_s = lambda_s
        self.sparse_domain = sparse_domain
        self.solver = solver
        self.rank = rank
        self.sparsity = sparsity
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _solve(self, data: Measurements, monitor: Monitor) -> Solution:
        q, _, n = data.operators.shape
        shares, settings = np.array(self._shares()), self._settings()
        rank = check_optional_count(self.rank, "rank")
        check_memory(8 * q * n * data.Y.itemsize, "The baseline, which works on dense frames,")
        layout = Layout.of(data)
        with Threads(self.n_jobs) as threads:
            maps = LowRank(rank, threads), self._sparse_map(n, threads)
            term = DataTerm(data, threads)
            check_model_size(rank, entries_per_frame(self.sparsity, n), q, term.Y.shape[1], n)
            norm = term.squared_norm(self._seed())
            penalties = shares * penalty_unit(term) / [1, np.sqrt(max(q, n))]
            self.penalties_ = penalties * term.scale
            found = minimize(term, maps, penalties, self._boost(), norm, settings, monitor.record)
        return with_doubts(found, data, layout)

    def _encode(self, data: Measurements) -> tuple[FrameFits, Array]:
        with Threads(self.n_jobs) as threads:
            # Solved far more closely than the fit, or a frame's result would depend on its batch.
            fits = self._fit_frames(self._new_term(data, threads), self.tol * 1e-6)
        return fits, self._misfits(data, fits)

    def _held_out(self, data: Measurements) -> tuple[float, float]:
        with Threads(self.n_jobs) as threads:
            term = self._new_term(data, threads)
            term.hidden = np.random.default_rng(0).random(term.Y.shape) < 0.2
            self._fit_frames(term, self.tol)
        error, energy = squared_norms(np.stack([term.residual[term.hidden], term.Y[term.hidden]]))
        return float(error), float(energy)

    def _new_term(self, data: Measurements, threads: Threads) -> DataTerm:
        if np.iscomplexobj(self.components_):
            if data.operators.real:
                raise ValueError("The fitted frames are complex. Use operators with real=False.")
            data = Measurements(data.Y.astype(complex_type(data.Y.dtype)), data.operators)
        return DataTerm(data, threads)

    def _fit_frames(self, term: DataTerm, tol: float) -> FrameFits:
        """The same problem for new frames, with the basis fixed."""
        values = np.sqrt(squared_norms(self.coefficients_.T / term.scale)) + 1e-100
        basis = self.components_.astype(term.Y.dtype)
        maps = InSubspace(basis, values), self._sparse_map(term.shape[1], term.threads)
        penalties, norm = self.penalties_ / term.scale, term.squared_norm(self._seed())
        settings = replace(self._settings(), tol=tol)
        found = minimize(term, maps, penalties, self._boost(), norm, settings)
        return cast(FrameFits, found.frames)

    def _shares(self) -> tuple[float, float]:
        modified = self.rank is not None and self.sparsity is not None
        low_rank = 1e-15 if modified else 1e-3
        if self.lambda_l is not None:
            low_rank = check_number(self.lambda_l, "lambda_l", high=1e6)
        if self.lambda_s is None:
            return low_rank, 1.4 * low_rank
        return low_rank, check_number(self.lambda_s, "lambda_s", high=1e6)

    def _boost(self) -> float:
        """The factor on the first penalties: small ones would take 1 / λ iterations from zero."""
        smallest = min(self._shares())
        return max(0.7 / smallest, 1.0) if smallest else 1.0

    def _settings(self) -> Settings:
        method = check_choice(self.solver, "solver", ("pogm", "fista", "ista"))
        max_iter = check_count(self.max_iter, "max_iter")
        return Settings(method, max_iter, check_number(self.tol, "tol"))

    def _seed(self) -> int:
        return 0 if self.random_state is None else as_seed(self.random_state)

    def _sparse_map(self, n: int, threads: Threads) -> Sparse:
        domain = check_choice(self.sparse_domain, "sparse_domain", ("identity", "temporal_fft"))
        if domain == "temporal_fft" and self.sparsity is not None:
            raise ValueError(
                "sparsity counts entries of a frame, so it needs sparse_domain='identity'. "
                "With 'temporal_fft', leave it None and set lambda_s."
            )
        return Sparse(domain == "temporal_fft", entries_per_frame(self.sparsity, n), threads)

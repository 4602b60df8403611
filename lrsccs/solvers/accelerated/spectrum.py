"""Directions that the residuals still hold, by a power method that leaves them with the blocks."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..._arrays import Array
from ...parallel._runner import Runner
from .block import Block


@dataclass
class Spectrum:
    """Of the whitened, back-projected residuals."""

    vectors: Array  # rows, the strongest first
    strengths: Array  # their squared singular values over the largest that noise would give
    shares: Array  # what they hold beyond that noise, over the energy of all residuals

    def gaps(self, factor: float) -> Array:
        """The numbers of leading vectors after which the strength falls by `factor`."""
        return np.flatnonzero(self.strengths[:-1] > factor * self.strengths[1:]) + 1


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q and the matrix C with ``rows = C @ Q``."""
    Q = rows
    change = np.eye(len(rows))
    for _ in range(2):  # through the Gram matrix, which is fast, and twice, which is accurate
        gram = (Q @ Q.conj().T).astype(np.result_type(Q, float))
        scale = np.sqrt(gram.diagonal().real)
        if not scale.all():
            break
        gram /= np.outer(scale, scale)
        if len(Q) and np.linalg.eigvalsh(gram)[0] < 1e3 * np.finfo(Q.dtype).eps:
            break
        factor = scale[:, None] * np.linalg.cholesky(gram)
        Q, change = np.linalg.inv(factor).astype(Q.dtype) @ Q, change @ factor
    else:
        return Q, change.astype(Q.dtype)
    Q, R = np.linalg.qr(rows.T)
    return np.ascontiguousarray(Q.T), R.T


def inverse_gram(gram: Array) -> Array:
    """(Bᴴ B)⁻¹, without the components that no frame uses."""
    return np.linalg.pinv(gram, 1e-10, hermitian=True)


def principal_axes(basis: Array, gram: Array) -> tuple[Array, Array, Array]:
    """The SVD of ``B @ basis`` from Bᴴ B: axes, C with ``basis = C @ axes``, and energies."""
    rows, change = orthonormal(basis)
    energies, rotation = np.linalg.eigh(change.conj().T @ gram @ change)
    rotation = rotation[:, ::-1].astype(basis.dtype)
    return rotation.conj().T @ rows, change @ rotation, energies[::-1]


def residual_spectrum(
    runner: Runner, level: float, count: int, measured: Array, rng: np.random.Generator, steps: int
) -> Spectrum:
    """The `count` strongest directions that the present coefficients cannot account for."""
    cross, gram, energy, fourth = runner.total(Block.residual_moments, level)
    dtype, n = cross.dtype, int(np.count_nonzero(measured))
    # The largest squared singular value of a matrix of noise with these row norms.
    edge = (np.sqrt(energy / max(n, 1)) + np.sqrt(fourth / energy)) ** 2 if energy else np.inf
    # What B explains is only the gradient of the present components.
    explained = np.linalg.pinv(gram, hermitian=True).astype(dtype) @ cross

    count = min(count, max(n, 1))
    image = (rng.standard_normal((count, len(measured)), np.float32) * measured).astype(dtype)
    for _ in range(steps):
        vectors = orthonormal(image)[0]
        image = runner.total(Block.probe, vectors, level) - (vectors @ cross.conj().T) @ explained
        image /= edge
    values, rotation = eigh(image @ vectors.conj().T, check_finite=False)
    strongest = rotation[:, ::-1].conj().T @ image
    return Spectrum(
        strongest,
        values[::-1],
        np.maximum(values[::-1] - 0.5, 0) * (edge / energy if energy else 0),
    )

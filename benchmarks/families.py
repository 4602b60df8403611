"""Matrices such as real instruments have. Each function gives the A_k as (q, m, n)."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct
from scipy.linalg import hadamard, toeplitz

Rng = np.random.Generator


def gaussian(rng: Rng, q: int, m: int, n: int) -> np.ndarray:
    return rng.normal(size=(q, m, n))


def rows_of(matrix: np.ndarray, rng: Rng, q: int, m: int) -> np.ndarray:
    return matrix[rng.random((q, len(matrix))).argsort(axis=1)[:, :m]]


def blur(width: float, n: int) -> np.ndarray:
    kernel = toeplitz(np.exp(-0.5 * (np.arange(n) / width) ** 2))
    return kernel / kernel.sum(axis=1, keepdims=True)


FAMILIES: dict[str, Callable[[Rng, int, int, int], np.ndarray]] = {
    "Gaussian": gaussian,
    "rows scaled": lambda rng, q, m, n: gaussian(rng, q, m, n) * np.geomspace(1, 100, m)[:, None],
    "columns correlated": lambda rng, q, m, n: (
        gaussian(rng, q, m, n) @ np.linalg.cholesky(toeplitz(0.9 ** np.arange(n))).T
    ),
    "frames scaled": lambda rng, q, m, n: (
        gaussian(rng, q, m, n) * np.geomspace(1, 100, q)[:, None, None]
    ),
    "0 or 1": lambda rng, q, m, n: rng.integers(2, size=(q, m, n)).astype(float),
    "uniform in [0, 1]": lambda rng, q, m, n: rng.random((q, m, n)),
    "columns scaled": lambda rng, q, m, n: gaussian(rng, q, m, n) * np.geomspace(1, 10, n),
    "sparse": lambda rng, q, m, n: gaussian(rng, q, m, n) * (rng.random((q, m, n)) < 0.1),
    "rows correlated": lambda rng, q, m, n: (
        np.linalg.cholesky(toeplitz(0.9 ** np.arange(m))) @ gaussian(rng, q, m, n)
    ),
    "rows of the DCT": lambda rng, q, m, n: rows_of(
        dct(np.eye(n), axis=0, norm="ortho"), rng, q, m
    ),
    "0/1 Hadamard": lambda rng, q, m, n: rows_of((hadamard(n) + 1) / 2, rng, q, m),
    "blur, then samples": lambda rng, q, m, n: rows_of(blur(2, n), rng, q, m),
    "blur, then Gaussian": lambda rng, q, m, n: gaussian(rng, q, m, n) @ blur(1, n),
}

"""A frame's coefficients: how the background is lit."""

import numpy as np

from ..._arrays import TINY, Array

#: So many pixels tell them, in up to the second number of rounds.
_PIXELS, _ROUNDS = 1500, 8
#: The rounds end when no coefficient moves by more than this.
_SETTLED = 3e-3
#: A pixel's weight is a quarter at this share of its bar.
_NARROW = 0.125
#: The pull towards the usual light, which decides what the pixels do not.
_RIDGE = 1e-4


class Light:
    """Reweighted least squares with Geman and McClure's weights, from the last frame's answer.

    That start keeps it on the background when an object fills most of the picture.
    """

    def __init__(self, size: int, seed: int) -> None:
        self._places = np.sort(np.random.default_rng(seed).integers(size, size=_PIXELS))
        #: Of the last frame: its coefficients, and the share of its pixels that they explain.
        self.b, self.explained = np.ones(1), 1.0

    def background(self, frame: Array, U: Array, bars: Array) -> Array:
        """b U, for the b that suits `frame`."""
        r, channels, usual = len(U), len(frame), np.eye(len(U))[0]
        G = U.reshape(r, channels, -1).take(self._places, 2)
        y, bar = frame.reshape(channels, -1).take(self._places, 1), bars.take(self._places)
        flat, b = G.reshape(r, -1), self.b if len(self.b) == r else usual
        for _ in range(_ROUNDS):
            misfit = np.square(y - np.dot(b.astype(U.dtype), flat).reshape(y.shape)).sum(axis=0)
            weighted = (G / (bar * np.square(1 + misfit / (_NARROW * bar)))).reshape(r, -1)
            gram = (weighted @ flat.T).astype(float)
            ridge = _RIDGE * gram.diagonal() + TINY
            old, b = b, np.linalg.solve(gram + np.diag(ridge), weighted @ y.ravel() + ridge * usual)
            if np.abs(b - old).max() < _SETTLED:
                break
        self.b, self.explained = b, np.count_nonzero(misfit < bar) / len(bar)
        return np.dot(b.astype(U.dtype), U.reshape(r, -1)).reshape(frame.shape)

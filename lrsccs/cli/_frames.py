"""Frames from a video, a folder of images or an array file, read in order."""

from collections.abc import Iterator
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np

from .._arrays import Array
from ..io import VideoReader, read_frames
from ..io._catalog import choose, list_arrays, split_variable

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".cfl", ".hdr")


class FrameSource:
    """A sequence that is taken piece by piece."""

    def __init__(self, path: Path, colour: bool = False) -> None:
        self.path = path
        self.source: VideoReader | Array
        self.n_frames: int | None
        file, variable = split_variable(path)
        self.is_matlab = file.suffix.lower() == ".mat"
        # A BART pair may be named without its suffix.
        if file.suffix.lower() in ARRAY_SUFFIXES or not file.exists():
            fix = f"Name the frames as {file}:NAME."
            self.source = read_frames(
                file, choose(file, list_arrays(file), variable, ["frames"], fix)
            )
            self.frame_shape = self.source.shape[1:]
            self.n_frames, self.fps, self.white = len(self.source), None, None
        else:
            self.source = VideoReader(path, colour=colour)
            self.frame_shape = self.source.frame_shape
            self.n_frames, self.fps = self.source.n_frames, self.source.fps
            self.white = int(np.iinfo(self.source.dtype).max)

    def batches(self, size: int, first: int = 0, limit: int | None = None) -> Iterator[Array]:
        """`first` frames, then `size` at a time, up to `limit` in all."""
        frames, start = islice(self.source, limit), 0
        while len(batch := np.array(list(islice(frames, size if start else first or size)))):
            if batch.dtype.kind in "fc" and not np.isfinite(batch).all():
                k = start + np.argwhere(~np.isfinite(batch))[0, 0]
                raise ValueError(
                    f"{self.path} holds NaN or infinity, first in frame {k}. Replace those values."
                )
            start += len(batch)
            yield batch


def batch_size(frame_shape: tuple[int, ...]) -> int:
    """Frames to work on at once: 50, or fewer if they are very large."""
    return min(max(2**26 // prod(frame_shape), 10), 50)

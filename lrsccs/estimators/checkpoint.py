"""What lets a fit go on after it was cut short."""

import os
from time import monotonic

import numpy as np

from .._arrays import Array
from .._files import PathLike, check_output
from ..solvers.frames import Frames
from ..solvers.task import Layout
from .archive import read_archive, write_archive

#: Seconds between writes.
_INTERVAL = 5.0


class Checkpoint:
    """The latest basis, in memory and, given a path, on disk. The frames can refit the rest."""

    def __init__(self, path: PathLike | None, layout: Layout) -> None:
        self._path, self._transform = path, layout.transform
        self._problem = [layout.q, layout.n, layout.dtype.name, layout.peak]
        self._written = -np.inf
        self._latest: Array | None = None
        self._stored: Array | None = None
        self.entry_noise: Array | None = None
        if path is not None and os.path.lexists(check_output(path, overwrite=True)):
            facts, arrays = read_archive(path, "checkpoint")
            self._stored, self.entry_noise = arrays.get("basis"), arrays.get("entry_noise")
            fits = self._stored is not None and self._stored.shape[1:] == (layout.n,)
            if facts.get("problem") != self._problem or not fits:
                raise ValueError(
                    f"The checkpoint {path} belongs to other measurements. Choose another path, "
                    "or delete it to start afresh."
                )

    @property
    def basis(self) -> Array | None:
        """Rows that span the frames' low-rank part, if any are known."""
        return self._stored if self._latest is None else self._transform.adjoint(self._latest)

    def note(self, frames: Frames) -> None:
        """Follow a fit, and write now and then."""
        self._latest, self.entry_noise = frames.basis, frames.entry_noise
        if monotonic() > self._written + _INTERVAL:
            self.write()

    def write(self) -> None:
        if self._path is not None and self._latest is not None:
            found = {"basis": self.basis, "entry_noise": self.entry_noise}
            arrays = {name: array for name, array in found.items() if array is not None}
            write_archive(self._path, "checkpoint", {"problem": self._problem}, arrays, True)
            self._written = monotonic()

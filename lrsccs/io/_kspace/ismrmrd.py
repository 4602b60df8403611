"""ISMRMRD files: which readouts belong to which frame of which slice."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array, runs
from ..._memory import check_memory
from .._checks import FormatError, parsing
from .._hdf5 import check_dataset, check_heaps, members, open_hdf5
from .._stored import Stored
from .ismrmrd_header import parse_encoding
from .readouts import Grid, Readout, flagged, gather_off_grid
from .source import Slice, Source

_KIND = "an ISMRMRD file"
_NOISE, _CALIBRATION, _ALSO_IMAGING = 19, 20, 21
#: Navigators, phase correction, feedback, dummy and surface-coil scans, phase stabilisation.
_NOT_IMAGING = (23, 24, 26, 27, 28, 29, 30, 31)
_COUNTERS = ("phase", "repetition", "contrast", "set")


def open_ismrmrd(
    path: Path, given: dict[str, Stored], axes: str | None, variable: str | None
) -> Source:
    """Read the headers of all readouts, and the noise."""
    with open_hdf5(path, _KIND) as file:
        group = _find_group(path, file, variable)
        check_heaps(path, file)
        table = _Table(path, group["data"])
        heads, xml = table.heads, np.ravel(group["xml"][:1])[0]
    is_noise = flagged(heads, _NOISE)
    useful = ~is_noise & ~flagged(heads, *_NOT_IMAGING) & (heads["number_of_samples"] > 0)
    imaging = useful & (flagged(heads, _ALSO_IMAGING) | ~flagged(heads, _CALIBRATION))
    if not imaging.any():
        raise FormatError(
            f"{path} has no imaging readouts among its {len(heads)}. It may be a noise or "
            "calibration scan; choose the file of the scan itself."
        )
    notes = []
    spaces, counts = np.unique(heads["encoding_space_ref"][imaging], return_counts=True)
    space = int(spaces[counts.argmax()])
    if len(spaces) > 1:
        notes.append(f"only encoding space {space}, the largest of {len(spaces)}, is read")
    useful &= heads["encoding_space_ref"] == space
    imaging &= useful
    with parsing(path, _KIND):
        encoding = parse_encoding(xml, space)
    coils = np.unique(heads["active_channels"][imaging]).tolist()
    if len(coils) > 1 or not coils[0]:
        raise FormatError(f"The readouts of {path} have {coils[:8]} coils. Convert it again.")
    has_coils = heads["active_channels"] == coils[0]

    rows = np.flatnonzero(imaging)
    frames, series = _sort(path, heads["idx"][rows], axes, notes)
    q, sizes = int(frames.max()) + 1, {"s": int(series.max()) + 1}
    sizes |= {"t": q, "c": coils[0]}
    noise = frame_shape = None
    if (noisy := np.flatnonzero(is_noise & has_coils)).size:
        noise = np.concatenate([one.data for one in table.read(noisy)], axis=1)
    elif is_noise.any():
        notes.append("not whitened: the noise readouts have another number of coils")

    if encoding.trajectory == "epi":
        raise FormatError(
            f"{path} is an EPI scan, whose ghosts and ramp samples are not corrected here. "
            "Correct them first, and save the k-space as a .cfl, .mat or .npy file."
        )
    if encoding.trajectory == "cartesian" and "trajectory" not in given:
        grid = Grid(path, encoding, heads[rows], notes)
        sizes |= dict(zip("xyz", grid.shape, strict=False))
        reference = useful & has_coils & flagged(heads, _CALIBRATION, _ALSO_IMAGING)

        def read(index: int) -> Slice:
            chosen = series == index
            part = Slice(*grid.fill(table.read(rows[chosen]), frames[chosen], q, coils[0]))
            same_slice = heads["idx"]["slice"] == heads["idx"]["slice"][rows[chosen][0]]
            lines = np.flatnonzero(reference & same_slice)
            if (~imaging[lines]).any() and grid.holds(heads[lines]):
                found, where = grid.fill(table.read(lines), np.zeros_like(lines), 1, coils[0])
                if (where[0] & ~np.any(part.mask, axis=0)).any():
                    part.calibration = found, where
            return part

    else:
        dimensions = 0 if "trajectory" in given else 2 + (encoding.matrix[2] > 1)
        frame_shape = encoding.recon_matrix[: 2 + (encoding.matrix[2] > 1)]
        sizes["x"] = _samples_per_frame(path, heads[rows], series * q + frames, dimensions, notes)

        def read(index: int) -> Slice:
            chosen, shape = series == index, (q, coils[0], sizes["x"])
            return gather_off_grid(
                path, table.read(rows[chosen]), frames[chosen], shape, dimensions
            )

    return Source(sizes, read, "".join(sizes), "numpy", given, notes, frame_shape, noise)


class _Table:
    """The readouts of a file, read in blocks: one at a time is many times slower."""

    def __init__(self, path: Path, dataset: Any) -> None:
        check_dataset(path, dataset)
        check_memory(dataset.nbytes, "reading the headers of the readouts")
        self._path, self._name = path, dataset.name
        # Asking h5py for the field "head" alone reads the samples too, and never frees them.
        blocks = [dataset[at]["head"].copy() for at in runs(len(dataset), 256)]
        self.heads: Any = np.concatenate(blocks) if blocks else np.empty(0, dataset.dtype["head"])
        found = {*(self.heads.dtype.names or ()), *(self.heads.dtype["idx"].names or ())}
        if missing := {*Readout.FIELDS, *_COUNTERS} - found:
            raise ValueError(f"its readouts lack {sorted(missing)}")

    def read(self, rows: Array) -> Iterator[Readout]:
        for at in runs(len(rows), 256):
            with open_hdf5(self._path, _KIND) as file:
                block = [Readout.of(record) for record in file[self._name][rows[at]]]
            yield from block


def _find_group(path: Path, file: Any, variable: str | None) -> Any:
    groups = {
        name: node
        for name, node in members(file).items()
        if hasattr(node, "keys") and {"xml", "data"} <= members(node).keys()
    }
    if not groups:
        raise FormatError(
            f"{path} is HDF5 but not ISMRMRD raw data: no group has both 'xml' and 'data'. If "
            "MATLAB wrote it, name it .mat; otherwise save the k-space as a .npy file."
        )
    if variable not in groups and (variable is not None or len(groups) > 1):
        raise FormatError(
            f"{path} holds the scans {list(groups)}. Name one with --variable "
            "(variable= in Python)."
        )
    return groups[variable or next(iter(groups))]


def _sort(path: Path, index: Array, axes: str | None, notes: list[str]) -> tuple[Array, Array]:
    """The frame and the series of each readout."""
    varying = [name for name in _COUNTERS if np.ptp(index[name])]
    if axes is not None and axes not in _COUNTERS:
        raise ValueError(
            f"For an ISMRMRD file, --axes (axes= in Python) names the counter of the frames, one "
            f"of {', '.join(_COUNTERS)}; got {axes!r}."
        )
    timed = [name for name in varying if name in _COUNTERS[:2]]
    if axes is None and varying and len(timed) != 1:
        raise FormatError(
            f"It is not clear what counts the frames of {path}. Choose with --axes (axes= in "
            f"Python): {' or '.join(varying)}. Any other counter then makes separate series."
        )
    counter = axes or (timed or _COUNTERS)[0]
    frames = index[counter].astype(np.intp) - int(index[counter].min())
    if frames.max() >= 4 * len(used := np.unique(frames)):
        raise FormatError(
            f"The counter {counter!r} of {path} spans {frames.max() + 1} frames, but only "
            f"{len(used)} have readouts. The file may be damaged; convert it again."
        )
    others = [name for name in varying if name != counter]
    keys = np.stack([index[name] for name in ("slice", *others)], axis=1)
    notes.append(f"ISMRMRD; frames are counted by {counter}")
    if others:
        notes.append(f"each {' and '.join(others)} of each slice is read as a slice of its own")
    return frames, np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _samples_per_frame(
    path: Path, heads: Array, frames: Array, dimensions: int, notes: list[str]
) -> int:
    if heads["trajectory_dimensions"].min() < dimensions:
        raise FormatError(
            f"{path} is not Cartesian, but its readouts do not say where they were sampled. "
            "Give that with --trajectory (trajectory= in Python)."
        )
    kept = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
    totals = np.bincount(frames, np.maximum(kept, 0))
    if np.ptp(totals):
        if not dimensions:
            raise FormatError(
                f"The frames of {path} have {totals.min():.0f} to {totals.max():.0f} samples, so "
                "one trajectory array cannot describe them. Store the trajectory in the file."
            )
        notes.append("frames with fewer samples than the longest repeat some of their own")
    return int(totals.max())

"""From a file of k-space to the measurements of one slice after another."""

from math import prod
from pathlib import Path

import numpy as np

from ... import _coils
from ..._arrays import Array, as_floats, as_mask, check_count
from ..._memory import check_memory
from ...operators import NonuniformFourierOperator
from ...operators._measurements import Measurements
from .._axes import NAME_THE_AXES
from .._checks import FormatError
from . import evidence, otazo
from .companions import read_companion, shape_of_maps
from .source import Slice, Source
from .trajectory import UNITS, as_points, check_reach, find_matrix, find_units


class Scan:
    """A file of k-space, whose slices are read one at a time. `read_kspace` makes it.

    Attributes
    ----------
    n_slices : int
        How many series of frames there are.
    n_frames : int
        q.
    n_coils : int
        The coils in the file, before any compression.
    frame_shape : tuple of int
        The shape of one image.
    """

    def __init__(
        self,
        path: Path,
        source: Source,
        units: str | None,
        frame_shape: tuple[int, ...] | None,
        virtual_coils: int | None,
    ) -> None:
        self._path, self._source, self._notes = path, source, source.notes
        self.n_slices, self.n_frames, self.n_coils = (source.sizes[a] for a in "stc")
        self._virtual = min(virtual_coils or self.n_coils, self.n_coils)
        self._notes += [
            f"{role.replace('_', ' ')}: {one.label}"
            for role, one in sorted(source.companions.items())
        ]
        first = self._read(0)
        if first.trajectory is None:
            self._units: str | None = None
            self._open_cartesian(first, frame_shape)
        else:
            self._open_off_grid(first.trajectory, units, frame_shape or source.frame_shape)
        self._maps(0)  # so that maps that do not fit are refused now
        self._whitening = None
        if source.noise is not None:
            try:
                self._whitening = _coils.whitening_matrix(source.noise)
                self._notes.append(f"noise whitened from {source.noise.shape[1]} samples")
            except ValueError:
                self._notes.append("not whitened: the noise readouts are too few, or empty")
        if self._virtual < self.n_coils:
            self._notes.append(f"compressed to {_count(self._virtual, 'virtual coil')}")
        if self.n_coils > 1 and "coil_maps" not in source.companions:
            self._notes.append("coil maps: estimated from the data")

    def describe(self) -> str:
        """What was understood: the sizes on the first line, then a line for each assumption.

        Returns
        -------
        str
            The text. The acceleration is that of the first slice.
        """
        summary = (
            f"{_count(self.n_frames, 'frame')}, {_count(self.n_coils, 'coil')}, "
            f"matrix {'×'.join(map(str, self.frame_shape))}, "
            f"{'Cartesian' if self._units is None else 'non-Cartesian'}, "
            f"acceleration {self._acceleration:.1f}, {_count(self.n_slices, 'slice')}"
        )
        return "\n  ".join([summary, *self._notes])

    def measurements(self, slice_index: int = 0) -> Measurements:
        """Read one slice, and prepare its coils.

        Parameters
        ----------
        slice_index : int, default=0
            Which slice, from 0.

        Returns
        -------
        Measurements
            The samples with their operators, ready for ``fit``.
        """
        if check_count(slice_index, "slice_index", 0) >= self.n_slices:
            raise ValueError(
                f"There is no slice {slice_index}: {self._path} has "
                f"{_count(self.n_slices, 'slice')}, counted from 0."
            )
        part, maps = self._read(slice_index), self._maps(slice_index)
        if self._source.inverse:
            part = otazo.from_inverse(part)
        mixing = self._mixing(part)
        kspace = _mix(mixing, part.kspace)
        maps = None if maps is None else _mix(mixing, maps[None])[0]
        needs_maps = maps is None and kspace.shape[1] > 1
        if part.trajectory is None:
            if needs_maps and part.calibration is not None:
                lines, where = part.calibration
                maps = _coils.estimate_cartesian_maps(_mix(mixing, lines), where)
            return Measurements.from_kspace(kspace, part.mask, maps)

        shape, units = self.frame_shape, str(self._units)
        samples = kspace.reshape(*kspace.shape[:2], -1)
        operators = NonuniformFourierOperator(part.trajectory, shape, maps, units=units)
        if needs_maps:
            maps = _coils.estimate_noncartesian_maps(samples, operators.trajectory, shape)
            operators = NonuniformFourierOperator(operators.trajectory, shape, maps)
        return Measurements(samples.reshape(len(samples), -1), operators)

    def __repr__(self) -> str:
        return f"<Scan of {self._path.name}: {self.describe().splitlines()[0]}>"

    def _read(self, index: int) -> Slice:
        """The slice with its mask or its trajectory, whichever it has."""
        part, companions = self._source.read(index), self._source.companions
        if "trajectory" in companions:
            points = read_companion("trajectory", self._source, index)
            part.trajectory = as_points(points, self.n_frames, companions["trajectory"].label)
        if "mask" in companions:
            if part.trajectory is not None:
                raise FormatError(
                    f"{companions['mask'].label} is a mask, which has no meaning with a "
                    "trajectory. Leave the unwanted samples out of the k-space and the trajectory."
                )
            chosen = as_mask(read_companion("mask", self._source, index), companions["mask"].label)
            if (chosen != chosen[:, :1]).any():
                raise FormatError(
                    f"{companions['mask'].label} differs from coil to coil, so the coil and time "
                    f"axes look swapped. {NAME_THE_AXES}."
                )
            chosen = np.broadcast_to(chosen[:, 0], part.kspace[:, 0].shape)
            part.mask = chosen if part.mask is None else chosen & part.mask
            part.kspace = np.where(part.mask[:, None], part.kspace, 0)
        elif part.mask is None and part.trajectory is None:
            part.mask = (part.kspace != 0).any(axis=1)
        where = f"{self._path}" if self.n_slices == 1 else f"Slice {index} of {self._path}"
        if not np.isfinite(part.kspace).all():
            raise FormatError(f"{where} holds NaN or infinity. Set unsampled points to 0.")
        if not part.kspace.any():
            raise FormatError(f"{where} has no samples: all are zero or masked. Check the file.")
        return part

    def _maps(self, index: int) -> Array | None:
        if "coil_maps" not in self._source.companions:
            return None
        image = None if self._units is None else self.frame_shape
        maps = as_floats(read_companion("coil_maps", self._source, index, image), "coil_maps")
        if not np.isfinite(maps).all():
            raise FormatError(
                f"{self._source.companions['coil_maps'].label} holds NaN or infinity. Set the "
                "coil maps to 0 outside the body."
            )
        return maps

    def _mixing(self, part: Slice) -> Array | None:
        """Whitening and then compression, as one matrix on the coils."""
        if self._virtual == self.n_coils:
            return self._whitening
        mixing = np.eye(self.n_coils) if self._whitening is None else self._whitening
        samples = _mix(self._whitening, part.kspace).swapaxes(0, 1)
        samples = samples.reshape(len(samples), -1) if part.mask is None else samples[:, part.mask]
        return _coils.compression_matrix(samples, min(self._virtual, len(samples))) @ mixing

    def _open_cartesian(self, first: Slice, frame_shape: tuple[int, ...] | None) -> None:
        kspace, mask = first.kspace, np.asarray(first.mask)
        self.frame_shape: tuple[int, ...] = kspace.shape[2:]
        self._acceleration = mask.size / np.count_nonzero(mask)
        if frame_shape not in (None, self.frame_shape):
            raise FormatError(
                f"{self._path} is on a grid of {self.frame_shape}, not {frame_shape}. Leave out "
                "--matrix (frame_shape= in Python), or give the --trajectory that it is meant for."
            )
        evidence.check_grid(self._path, kspace, mask if "mask" in self._source.companions else None)
        if self._source.inverse:
            self._source.inverse = otazo.fits_inverse(first, np.asarray(self._maps(0)))
            self._notes.append(
                "the forward map is the inverse FFT, as in Otazo's code"
                if self._source.inverse
                else "the forward map is the FFT: the coil maps do not fit Otazo's inverse FFT"
            )

    def _open_off_grid(
        self, points: Array, units: str | None, frame_shape: tuple[int, ...] | None
    ) -> None:
        companions, dimensions = self._source.companions, points.shape[2]
        if frame_shape is None and "coil_maps" in companions:
            frame_shape = shape_of_maps(companions["coil_maps"], dimensions)
        if frame_shape is not None and len(frame_shape) != dimensions:
            raise FormatError(
                f"The trajectory of {self._path} is {dimensions}-D, but the images have shape "
                f"{frame_shape}. Check --matrix (frame_shape= in Python) and the coil maps."
            )
        is_bart = "trajectory" in companions and companions["trajectory"].style == "bart"
        self._units = units or find_units(self._path, points, frame_shape, is_bart)
        self.frame_shape = frame_shape or find_matrix(self._path, points, self._units)
        check_reach(self._path, points, self.frame_shape, self._units)
        n = prod(self.frame_shape)
        check_memory(
            8 * n * (self.n_coils + self.n_frames), f"the {self.frame_shape} matrix of {self._path}"
        )
        self._acceleration = n / points.shape[1]
        self._notes.append(
            f"{points.shape[1]} samples a frame, in {self._units} ({UNITS[self._units]})"
            + ("" if frame_shape else "; the matrix is from their extent, --matrix overrides it")
        )


def _mix(matrix: Array | None, values: Array) -> Array:
    """Apply `matrix` to the coil axis of (q, coils, ...), in the precision of `values`."""
    if matrix is None:
        return values
    matrix = matrix.astype(np.result_type(values, np.complex64))
    return (matrix @ values.reshape(*values.shape[:2], -1)).reshape(
        len(values), -1, *values.shape[2:]
    )


def _count(n: int, thing: str) -> str:
    return f"{n} {thing}{'s' * (n != 1)}"

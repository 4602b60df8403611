"""Open a file of k-space, whatever its format."""

from pathlib import Path
from typing import Any

from ..._arrays import check_count
from ..._files import PathLike
from .._catalog import format_of
from .arrays import open_arrays
from .companions import open_companion
from .ismrmrd import open_ismrmrd
from .scan import Scan
from .trajectory import UNITS


def read_kspace(
    path: PathLike,
    *,
    coil_maps: Any = None,
    mask: Any = None,
    trajectory: Any = None,
    axes: str | None = None,
    variable: str | None = None,
    units: str | None = None,
    frame_shape: tuple[int, ...] | None = None,
    virtual_coils: int | None = None,
) -> Scan:
    """Open a file of dynamic MRI raw data.

    Parameters
    ----------
    path : str or path
        A BART pair, or a .mat, .npy, .npz or ISMRMRD (.h5, .mrd) file. k-space is centred.
    coil_maps, mask, trajectory : str, path or array-like, optional
        A file, ``"file.mat:variable"`` or an array. By default they are looked for beside the
        k-space; failing that, the maps are estimated and the mask is where k-space is not zero.
    axes : str, optional
        The file's axes in order, such as ``"xyct"``: x, y and z are space (or the samples of a
        trajectory), c the coil, t time and s the slice. For ISMRMRD, the counter of the frames:
        ``"phase"``, ``"repetition"``, ``"contrast"`` or ``"set"``.
    variable : str, optional
        Which array of the file, or which group of an ISMRMRD file.
    units : {"cycles", "radians", "pixels"}, optional
        Whether the trajectory's edge is at ±0.5, ±π or ±N/2; by default, the one that it reaches.
    frame_shape : tuple of int, optional
        The size of the images, for a trajectory.
    virtual_coils : int, optional
        Compress the coils to at most this many.

    Returns
    -------
    Scan
        The file as it was understood. Only the first slice has been read.
    """
    if units not in (None, *UNITS):
        raise ValueError(f"units must be one of {tuple(UNITS)}, got {units!r}.")
    if frame_shape is not None:
        frame_shape = tuple(check_count(n, "Each entry of frame_shape") for n in frame_shape)
    if virtual_coils is not None:
        virtual_coils = check_count(virtual_coils, "virtual_coils")
    path, values = Path(path), {"coil_maps": coil_maps, "mask": mask, "trajectory": trajectory}
    opener = open_ismrmrd if format_of(path) == "ismrmrd" else open_arrays
    given = {role: open_companion(role, one) for role, one in values.items() if one is not None}
    return Scan(path, opener(path, given, axes, variable), units, frame_shape, virtual_coils)

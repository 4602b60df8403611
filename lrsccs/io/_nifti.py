"""NIfTI output, for medical image viewers."""

import numpy as np

from .._arrays import Array, real_type
from .._extras import require
from .._files import PathLike, atomic


def write_nifti(path: PathLike, series: Array, overwrite: bool, fps: float | None) -> None:
    """Write (slices, q, *frame_shape) as (x, y, z, t); few viewers show complex numbers."""
    nibabel = require("nibabel", "mri")
    values = abs(series) if np.iscomplexobj(series) else series
    values = values.astype(real_type(values.dtype), copy=False)
    if values.ndim == 5:
        volume = values.transpose(2, 3, 4, 1, 0)
        volume = volume[..., 0] if len(series) == 1 else volume
    else:
        volume = values.reshape(*values.shape[:3], -1).transpose(2, 3, 0, 1)
    kind = nibabel.Nifti1Image if max(volume.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(volume, np.eye(4))
    if fps is not None:
        image.header["pixdim"][4] = 1 / fps
        image.header.set_xyzt_units(t="sec")
    # Given a name, nibabel would change a suffix of mixed case.
    with atomic(path, overwrite) as partial, nibabel.openers.Opener(str(partial), "wb") as file:
        image.to_stream(file.fobj)

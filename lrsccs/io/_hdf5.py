"""What the formats built on HDF5 share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._extras import require
from ._checks import FormatError, check_claim, parsing
from ._numpy import DEFLATE_LIMIT


@contextmanager
def open_hdf5(path: Path, kind: str) -> Iterator[Any]:
    """The file, read-only and unlocked, as shared drives often cannot lock."""
    h5py = require("h5py", "mri")
    with parsing(path, kind), h5py.File(path, "r", locking=False) as file:
        yield file


def members(group: Any) -> dict[str, Any]:
    """What `group` itself holds. Links are not followed: they can lead to other files."""
    hard = require("h5py", "mri").HardLink
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), hard)}


def check_dataset(path: Path, dataset: Any) -> None:
    """Refuse a dataset that is not all in the file; HDF5 would make up the rest as zeros."""
    if dataset.external or dataset.is_virtual:
        raise FormatError(f"{path} keeps {dataset.name} in other files. Save it in the file.")
    held = min(dataset.id.get_storage_size(), path.stat().st_size)
    if dataset.id.get_create_plist().get_nfilters():
        held *= DEFLATE_LIMIT
    what = f"{dataset.name} of shape {dataset.shape}"
    check_claim(path, what, dataset.size * dataset.dtype.itemsize, held)

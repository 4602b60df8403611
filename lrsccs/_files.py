"""Write files whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool = False) -> Path:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, or replace it with --force "
            "(overwrite=True in Python)."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is not writable. Choose another.")
    return path


@contextmanager
def atomic(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path with the same suffixes, which becomes `path` if the block succeeds."""
    path = check_output(path, overwrite)
    partial = path.with_name(f".{secrets.token_hex(4)}-{path.name}")
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        check_output(path, overwrite)  # it may have appeared during a long write
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)

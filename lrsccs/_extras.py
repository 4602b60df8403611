"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package {module!r}, which could not be imported ({error}). "
            f'In the lrsccs folder, run: pip install ".[{extra}]"'
        ) from error

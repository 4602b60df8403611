"""MRI raw data, from a file to `Measurements`."""

from .reader import read_kspace
from .scan import Scan

__all__ = ["Scan", "read_kspace"]

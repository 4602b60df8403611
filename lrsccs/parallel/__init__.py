"""Where blocks of frames run: on threads, or on Dask workers."""

from ._distributed import DistributedMeasurements

__all__ = ["DistributedMeasurements"]

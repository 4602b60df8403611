"""Read and write the files that people have."""

from ._catalog import read_array
from ._frames import read_frames, write_frames
from ._kspace import Scan, read_kspace
from ._problem import read_problem
from ._sketch import load_measurements, save_measurements
from ._video import VideoReader, VideoWriter, read_video, write_video

__all__ = [
    "Scan",
    "VideoReader",
    "VideoWriter",
    "load_measurements",
    "read_array",
    "read_frames",
    "read_kspace",
    "read_problem",
    "read_video",
    "save_measurements",
    "write_frames",
    "write_video",
]

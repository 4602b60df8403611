"""Videos, through PyAV."""

from .reader import VideoReader, read_video
from .writer import VIDEO_SUFFIXES, VideoWriter, check_video_output, display_limits, write_video

__all__ = [
    "VIDEO_SUFFIXES",
    "VideoReader",
    "VideoWriter",
    "check_video_output",
    "display_limits",
    "read_video",
    "write_video",
]

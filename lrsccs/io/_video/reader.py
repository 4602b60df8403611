"""Read videos and folders of images, through PyAV."""

import warnings
from collections.abc import Generator, Iterator
from contextlib import closing
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array, check_count
from ..._extras import require
from ..._files import PathLike
from ..._memory import check_memory
from .._images import list_images
from .writer import PIXEL_FORMATS

# A playlist in the guise of a video must not reach the network, nor "a%d.png" name other files.
_LOCAL_ONLY = {"protocol_whitelist": "file", "pattern_type": "none"}


class VideoReader:
    """The frames of a video or of a folder of numbered images, one at a time.

    Every loop over it starts at the first frame and needs constant memory. A video that is cut
    off or damaged gives the frames that can be decoded, and a warning.

    Parameters
    ----------
    path : str or Path
        A local file in any format that FFmpeg decodes, or a folder of images.
    colour : bool, default=False
        Give red, green and blue on a last axis, in place of grey levels.

    Attributes
    ----------
    frame_shape : tuple of int
        ``(rows, columns)``, or ``(rows, columns, 3)`` in colour.
    dtype : numpy.dtype
        uint8 (0 to 255), or uint16 (0 to 65535) if the source has more than 8 bits.
    fps : Fraction or None
        Frames a second, if the source says.
    n_frames : int or None
        The number of frames that the source announces, which may be inexact.
    """

    def __init__(self, path: PathLike, *, colour: bool = False) -> None:
        self.path, self.colour = Path(path), bool(colour)
        self.fps: Fraction | None = None
        self.n_frames: int | None = None
        self._images = list_images(self.path) if self.path.is_dir() else []
        with closing(self._frames()) as frames:
            first = next(frames)
        self.frame_shape, self.dtype = first.shape, first.dtype

    def __iter__(self) -> Iterator[Array]:
        return self._frames()

    def batches(self, size: int, limit: int | None = None) -> Iterator[Array]:
        """The frames in groups.

        Parameters
        ----------
        size : int
            Frames in a group; the last may have fewer.
        limit : int, optional
            Stop after this many frames.

        Yields
        ------
        ndarray of shape (size, *frame_shape)
            Consecutive frames.
        """
        size = check_count(size, "size")
        with closing(self._frames()) as frames:
            wanted = islice(frames, None if limit is None else check_count(limit, "limit"))
            while batch := list(islice(wanted, size)):
                yield np.stack(batch)

    def _frames(self) -> Generator[Array, None, None]:
        # One converter for all frames: PyAV would otherwise set up a new one for each.
        converter = require("av", "video").video.reformatter.VideoReformatter()
        first = None
        for file in self._images or [self.path]:
            with closing(self._decode(file)) as decoded:
                for frame in islice(decoded, 1 if self._images else None):
                    layout = (frame.width, frame.height, _is_deep(frame, file))
                    first = first or layout
                    if self._images and layout != first:
                        raise ValueError(
                            f"{file} is {_describe(*layout)}, but {self._images[0].name} is "
                            f"{_describe(*first)}. Keep only one sequence in the folder."
                        )
                    pixel_format = PIXEL_FORMATS[self.colour, first[2]]
                    pixels = converter.reformat(frame, *first[:2], pixel_format).to_ndarray()
                    # Phones store frames sideways, with a note of how to turn them.
                    turns = round(getattr(frame, "rotation", 0) / 90)
                    yield np.rot90(pixels, turns).copy()

    def _decode(self, file: Path) -> Generator[Any, None, None]:
        """PyAV's frames of one file: at least one, or an error."""
        av = require("av", "video")
        if not file.is_file():
            raise FileNotFoundError(f"{file} is not a file or folder here. Check the name.")
        count, fault, last = 0, "", 0.0
        announced = None
        try:
            with av.open(
                str(file.absolute()), container_options=_LOCAL_ONLY, metadata_errors="replace"
            ) as container:
                # FFmpeg would show a text file as a film of a terminal.
                if not container.streams.video or container.format.name == "tty":
                    raise ValueError(f"{file} holds no video. Give a video or a folder of images.")
                stream = container.streams.video[0]
                if stream.codec_context is None:  # decoding would crash older versions of PyAV
                    raise ValueError(f"{file} is damaged, or has a codec that FFmpeg lacks.")
                rate = stream.average_rate or stream.guessed_rate
                announced = stream.frames
                if not announced and rate and container.duration and len(container.streams) == 1:
                    announced = round(container.duration * rate / av.time_base)
                self.fps = None if self._images else rate
                self.n_frames = len(self._images) or announced or None
                # The last packet is empty, and flushes the frames that the decoder holds back.
                for index, packet in enumerate(container.demux(stream)):
                    last = max(last, index, (packet.pts or 0) * stream.time_base * (rate or 0))
                    try:
                        frames = packet.decode()
                    except av.FFmpegError as error:
                        frames, fault = [], error.strerror
                    for frame in frames:
                        count += 1
                        fault = "a frame is incomplete" if frame.is_corrupt else fault
                        yield frame
        except av.FFmpegError as error:
            fault = error.strerror
        if not count:
            raise ValueError(
                f"{file} cannot be read as a video or image ({fault or 'it has no frames'}). It is "
                "damaged, cut off or of another kind: check that it plays, or copy it again."
            )
        # Intact files often announce a frame or two more than they hold.
        if announced and last < announced - 2:
            fault = f"it announces {announced} frames"
        if fault:
            warnings.warn(
                f"{file} is cut off or damaged ({fault}). Using the {count} frames that could "
                "be decoded.",
                stacklevel=3,
            )


def read_video(path: PathLike, n_frames: int | None = None, *, colour: bool = False) -> Array:
    """Read a video or a folder of numbered images into memory.

    Parameters
    ----------
    path : str or Path
        A local video file, or a folder of images.
    n_frames : int, optional
        Read no more than this many frames.
    colour : bool, default=False
        Give red, green and blue on a last axis, in place of grey levels.

    Returns
    -------
    ndarray of shape (q, rows, columns) or (q, rows, columns, 3)
        uint8 (0 to 255), or uint16 if the source has more than 8 bits.
    """
    limit = None if n_frames is None else check_count(n_frames, "n_frames")
    batches, size = [], 0
    for batch in VideoReader(path, colour=colour).batches(16, limit):
        batches.append(batch)
        size += batch.nbytes
        # Counted as they come, because a header's number of frames cannot be trusted.
        check_memory(size, f"Reading all of {path} at once (VideoReader streams it)")
    return np.concatenate(batches)


def _is_deep(frame: Any, file: Path) -> bool:
    bits = max(component.bits for component in frame.format.components)
    if bits > 16:
        raise ValueError(
            f"{file} has {bits} bits a sample, which would be clipped. Save the frames as one "
            ".npy array, or with 16 bits."
        )
    return bits > 8


def _describe(width: int, height: int, deep: bool) -> str:
    return f"{height}×{width} with {16 if deep else 8} bits"

"""``lrsccs separate``: split a video into its background and what moves."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import reduce
from math import prod
from pathlib import Path

import numpy as np

from .. import AltGDminLPS
from .._arrays import Array
from .._files import check_output
from .._memory import check_memory
from ..io import VideoWriter
from ..io._video import display_limits
from ._frames import FrameSource, batch_size
from ._output import check_distinct
from ._picture import save_picture
from ._summary import Summary
from ._terminal import frame_counter, size_of

VIDEOS = ("background", "foreground", "mask")


def run(args: Namespace) -> None:
    frames = FrameSource(args.input, args.colour)
    shape = frames.frame_shape
    if len(shape) < 2 or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"{args.input} has frames of shape {shape}, but a video's are (rows, columns) or "
            "(rows, columns, 3). Put the frames on the first axis."
        )
    size = args.batch or batch_size(shape)
    check_memory(2 * size * prod(shape) * 16, f"A first batch of {2 * size} frames (see --batch)")
    suffix = args.format or ("mkv" if frames.white == 65535 else "mp4")
    paths = [args.output / f"{name}.{suffix}" for name in VIDEOS] + [args.output / "preview.png"]
    model = AltGDminLPS(args.rank, sparsity=args.sparsity, n_jobs=-1, random_state=args.seed)

    with _folder(args.output), ExitStack() as stack:
        for path in paths:
            check_distinct(path, [args.input])
            check_output(path, args.force)
        summary = Summary()
        results = _Results(stack, paths, frames, args.force)
        bar = stack.enter_context(frame_counter(args.frames or frames.n_frames))
        # One batch is encoded while the next is fitted.
        encoder = stack.enter_context(ThreadPoolExecutor(1))
        encoding: Future[None] | None = None
        for batch in frames.batches(size, 2 * size, args.frames):
            summary.add(model.partial_fit(batch))
            background, sparse = (part.reshape(batch.shape) for part in model.decompose())
            if encoding:
                encoding.result()
            encoding = encoder.submit(results.add, batch, background, sparse)
            bar.update(len(batch))
        if encoding:
            encoding.result()
        results.save_preview()
    summary.show(
        {
            "input": size_of(summary.n_frames, shape),
            "foreground": f"{results.moving / summary.n_frames:.1%} of the pixels",
            "wrote": f"{', '.join(path.name for path in paths)} in {args.output}",
        }
    )


def foreground_mask(sparse: Array) -> Array:
    """Where most of a pixel's 5×5 surroundings are outliers: no specks, and no pinholes."""
    found = sparse != 0
    if found.ndim == 4:
        found = found[..., 0] | found[..., 1] | found[..., 2]
    _, rows, columns = found.shape
    # Sums of shifted bytes are many times as fast as scipy.ndimage's filters.
    padded = np.pad(found.view(np.uint8), ((0, 0), (2, 2), (2, 2)), mode="edge")
    down = reduce(np.add, (padded[:, i : i + rows] for i in range(5)))
    return reduce(np.add, (down[:, :, j : j + columns] for j in range(5))) >= 13


class _Results:
    """The three videos, and a few frames from all over them for the preview."""

    def __init__(
        self, stack: ExitStack, paths: list[Path], frames: FrameSource, force: bool
    ) -> None:
        self._preview, self._force = paths[-1], force
        self._limits = (
            (0, frames.white) if frames.white else display_limits(next(frames.batches(50)))
        )
        self._writers = [
            stack.enter_context(VideoWriter(path, frames.fps, limits=limits, overwrite=force))
            for path, limits in zip(paths, (self._limits, self._limits, None), strict=False)
        ]
        self._kept: dict[int, list[Array]] = {}
        self._count, self._stride, self.moving = 0, 1, 0.0

    def add(self, batch: Array, background: Array, sparse: Array) -> None:
        mask = foreground_mask(sparse)
        foreground = batch * (mask[..., None] if batch.ndim == 4 else mask)
        parts = (background, foreground, mask * np.uint8(255))
        for writer, part in zip(self._writers, parts, strict=True):
            writer.write(part)
        self.moving += np.count_nonzero(mask) / mask[0].size
        for k, panels in enumerate(
            zip(batch, background, foreground, mask, strict=True), self._count
        ):
            if k % self._stride == 0:
                self._kept[k] = [panel.copy() for panel in panels]
            if len(self._kept) > 12:
                self._stride *= 2
                self._kept = {i: kept for i, kept in self._kept.items() if i % self._stride == 0}
        self._count += len(batch)

    def save_preview(self) -> None:
        """The busiest kept frame of each third of the video."""
        thirds = np.array_split(list(self._kept), min(3, len(self._kept)))
        chosen = [max(third, key=lambda k: self._kept[k][-1].sum()) for third in thirds]
        # 16-bit cameras seldom fill their range.
        black, white = display_limits(np.array([self._kept[k][0] for k in chosen]))
        rows = {}
        for k in chosen:
            *pictures, mask = self._kept[k]
            shown = (np.abs(p) if np.iscomplexobj(p) else p.astype(float) for p in pictures)
            rows[k] = [*((p - black) / (white - black) for p in shown), mask]
        save_picture(self._preview, ("input", *VIDEOS), rows, self._force)


@contextmanager
def _folder(path: Path) -> Iterator[None]:
    """Make the folder, and take it away again if nothing comes of it."""
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file. Give the name of a folder.")
    is_new = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        if is_new:
            with suppress(OSError):
                path.rmdir()
        raise

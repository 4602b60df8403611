"""``lrsccs separate``: split a video into its background and what moves."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from .. import Separator
from .._arrays import Array
from .._files import check_output
from .._memory import check_memory
from ..io import VideoWriter
from ..io._video import display_limits
from ..solvers.scenes.masks import neighbours
from ._frames import FrameSource, batch_size
from ._output import check_distinct
from ._picture import save_picture
from ._summary import Summary, pace
from ._terminal import frame_counter, report, size_of

VIDEOS = ("background", "foreground", "mask")
#: BT.601's shares of red, green and blue in grey.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_Parts = Iterator[tuple[Array, Array, Array]]


def run(args: Namespace) -> None:
    is_rpca = args.rpca or args.rank is not None or args.sparsity is not None
    frames = FrameSource(args.input, colour=args.colour or not is_rpca)
    shape = frames.frame_shape
    if len(shape) < 2 or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"{args.input} has frames of shape {shape}, but a video's are (rows, columns) or "
            "(rows, columns, 3). Put the frames on the first axis."
        )
    size = args.batch or batch_size(shape)
    suffix = args.format or ("mkv" if frames.white == 65535 else "mp4")
    paths = [args.output / f"{name}.{suffix}" for name in VIDEOS] + [args.output / "preview.png"]
    # Arrays are taken as they are stored.
    in_grey = frames.white is not None and len(shape) == 3 and not args.colour

    with _folder(args.output), ExitStack() as stack:
        for path in paths:
            check_distinct(path, [args.input])
            check_output(path, args.force)
        facts: dict[str, Any] = {}
        parts = (_by_robust_pca if is_rpca else _by_scene)(frames, size, args, facts)
        results = _Results(stack, paths, frames, in_grey, args.force)
        bar = stack.enter_context(frame_counter(args.frames or frames.n_frames))
        # One batch is encoded while the next is separated.
        encoder = stack.enter_context(ThreadPoolExecutor(1))
        encoding: Future[None] | None = None
        for batch, background, mask in parts:
            if encoding:
                encoding.result()
            encoding = encoder.submit(results.add, batch, background, mask)
            bar.update(len(batch))
        if encoding:
            encoding.result()
        results.save_preview()
    report(
        facts
        | {
            "input": size_of(results.count, shape[:2] if in_grey else shape),
            "foreground": f"{results.moving / results.count:.1%} of the pixels",
            "wrote": f"{', '.join(path.name for path in paths)} in {args.output}",
        }
    )


def _by_scene(frames: FrameSource, size: int, args: Namespace, facts: dict[str, Any]) -> _Parts:
    """Batches with their backgrounds and masks. After the last, `facts` has the summary."""
    start, count, separator = perf_counter(), 0, Separator(random_state=args.seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it is read again
        separator.fit(chain.from_iterable(frames.batches(size, limit=args.frames)))
    for batch in frames.batches(size, limit=args.frames):
        yield batch, *separator.separate(batch)
        count += len(batch)
    facts |= {"rank": separator.rank_, "time": pace(count, perf_counter() - start)}


def _by_robust_pca(
    frames: FrameSource, size: int, args: Namespace, facts: dict[str, Any]
) -> _Parts:
    """The same, with a mask where most of a pixel's 5×5 surroundings are outliers."""
    from .. import AltGDminLPS  # scikit-learn takes a second to import

    values = 2 * size * prod(frames.frame_shape)
    check_memory(16 * values, f"A first batch of {2 * size} frames (see --batch)")
    model = AltGDminLPS(args.rank, sparsity=args.sparsity, n_jobs=-1, random_state=args.seed)
    summary = Summary()
    for batch in frames.batches(size, 2 * size, args.frames):
        summary.add(model.partial_fit(batch))
        background, sparse = (part.reshape(batch.shape) for part in model.decompose())
        found = np.asarray(sparse.any(axis=3) if batch.ndim == 4 else sparse != 0)
        yield batch, background, np.stack([neighbours(each, 2) > 12 for each in found])
    facts |= summary.rows()


class _Results:
    """The three videos, and a few frames from all over them for the preview."""

    def __init__(
        self, stack: ExitStack, paths: list[Path], frames: FrameSource, in_grey: bool, force: bool
    ) -> None:
        self._preview, self._in_grey, self._force = paths[-1], in_grey, force
        self._limits = (
            (0, frames.white) if frames.white else display_limits(next(frames.batches(50)))
        )
        self._writers = [
            stack.enter_context(VideoWriter(path, frames.fps, limits=limits, overwrite=force))
            for path, limits in zip(paths, (self._limits, self._limits, None), strict=False)
        ]
        self._kept: dict[int, list[Array]] = {}
        self.count, self._stride, self.moving = 0, 1, 0.0

    def add(self, batch: Array, background: Array, mask: Array) -> None:
        if self._in_grey:
            background = np.einsum("kijc,c->kij", background, _LUMA)
            foreground = np.zeros(mask.shape, batch.dtype)
            places = np.flatnonzero(mask)
            foreground.ravel()[places] = np.rint(batch.reshape(-1, 3).take(places, 0) @ _LUMA)
        else:
            foreground = batch * (mask[..., None] if batch.ndim == 4 else mask)
        parts = (background, foreground, mask * np.uint8(255))
        for writer, part in zip(self._writers, parts, strict=True):
            writer.write(part)
        self.moving += np.count_nonzero(mask) / mask[0].size
        for k, panels in enumerate(
            zip(batch, background, foreground, mask, strict=True), self.count
        ):
            if k % self._stride == 0:
                self._kept[k] = [panel.copy() for panel in panels]
            if len(self._kept) > 12:
                self._stride *= 2
                self._kept = {i: kept for i, kept in self._kept.items() if i % self._stride == 0}
        self.count += len(batch)

    def save_preview(self) -> None:
        """The busiest kept frame of each third of the video."""
        thirds = np.array_split(list(self._kept), min(3, len(self._kept)))
        chosen = [max(third, key=lambda k: self._kept[k][-1].sum()) for third in thirds]
        # 16-bit cameras seldom fill their range.
        black, white = display_limits(np.array([self._kept[k][0] for k in chosen]))
        rows = {}
        for k in chosen:
            *pictures, mask = self._kept[k]
            if self._in_grey:
                pictures[0] = pictures[0] @ _LUMA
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

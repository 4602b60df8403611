"""ISMRMRD readouts, and where they go in k-space."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import fft

from ..._arrays import Array
from ..._memory import check_memory
from .._checks import FormatError
from .ismrmrd_header import Encoding
from .source import Slice
from .trajectory import as_points

_REVERSED = 22
_STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")


def flagged(heads: Any, *flags: int) -> Any:
    """Whether any of `flags`, counted from 1, is set."""
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


@dataclass(frozen=True)
class Readout:
    """One acquisition, without the samples that it marks to be discarded."""

    #: The fields of the header that are used.
    FIELDS: ClassVar = (
        *("flags", "number_of_samples", "active_channels", "center_sample", "slice", *_STEPS),
        *("discard_pre", "discard_post", "trajectory_dimensions", "encoding_space_ref"),
    )

    head: Any
    #: (coils, samples)
    data: Array
    #: (samples, components)
    points: Array

    @classmethod
    def of(cls, record: Any) -> "Readout":
        head = record["head"]
        coils, n = int(head["active_channels"]), int(head["number_of_samples"])
        components = int(head["trajectory_dimensions"])
        data, points = (np.asarray(record[name], np.float32) for name in ("data", "traj"))
        if data.size != 2 * coils * n or (components and points.size != n * components):
            raise ValueError(
                f"a readout claims {n} samples of {coils} coils with {components} coordinates, "
                f"but holds {data.size // 2} numbers and {points.size} coordinates"
            )
        if not np.isfinite(data).all():
            raise ValueError("a readout holds NaN or infinity")
        kept = slice(int(head["discard_pre"]), max(n - int(head["discard_post"]), 0))
        points = points[: n * components].reshape(n, components)
        return cls(head, data.view(np.complex64).reshape(coils, n)[:, kept], points[kept])


class Grid:
    """The Cartesian grid of a scan. `shape` is without the readout oversampling."""

    def __init__(self, path: Path, encoding: Encoding, heads: Array, notes: list[str]) -> None:
        self._path, self._width = path, encoding.matrix[0]
        kept = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
        if (longest := int(kept.max())) > self._width:
            # An asymmetric echo still reaches the edge of k-space on its long side.
            side = int((heads["number_of_samples"].astype(int) - heads["center_sample"]).max())
            is_doubled = longest == 2 * self._width or abs(side - self._width) <= 1
            if longest > 2 * self._width or not is_doubled:
                raise FormatError(
                    f"The header of {path} gives {self._width} samples to a readout, but they "
                    f"have {longest}, which oversampling does not explain. Correct the header."
                )
            notes.append(
                f"the header says {self._width} samples but readouts have {longest}: "
                "taken as twofold oversampling"
            )
            self._width *= 2
        self._starts, lengths = [], []
        for step, centre, n in zip(_STEPS, encoding.centre, encoding.matrix[1:], strict=True):
            first, last = int(heads["idx"][step].min()), int(heads["idx"][step].max())
            if n == 1 and first == last:
                centre = first
            start = centre - n // 2
            if first < start or last >= start + n:
                # The same field of view, on a grid that is fine enough for every line.
                if (needed := 2 * max(centre - first, last + 1 - centre)) > 2 * n:
                    raise FormatError(
                        f"{path} has lines {first} to {last} of {step}, which do not fit its "
                        f"header's {n} lines around line {centre}. Correct the header."
                    )
                notes.append(f"the header's {n} lines were widened to {needed} to hold all")
                n, start = needed, centre - needed // 2
            self._starts.append(start)
            lengths.append(n)
        self._full = (encoding.cropped, *lengths)
        self.shape = (encoding.cropped, *(n for n in lengths if n > 1))
        if encoding.cropped < self._width:
            notes.append(f"readout oversampling removed: {self._width} to {encoding.cropped}")

    def holds(self, heads: Array) -> bool:
        """Whether readouts with these headers lie on the grid."""
        lines = [
            heads["idx"][step].astype(int) - at
            for step, at in zip(_STEPS, self._starts, strict=True)
        ]
        inside = all(
            ((one >= 0) & (one < n)).all() for one, n in zip(lines, self._full[1:], strict=True)
        )
        return inside and heads["number_of_samples"].max() <= self._width

    def fill(
        self, readouts: Iterable[Readout], frames: Array, q: int, coils: int
    ) -> tuple[Array, Array]:
        """k-space (q, coils, *shape) and its mask. Repeated samples are averaged."""
        check_memory(16 * q * (coils + 1) * prod(self._full), f"the k-space of {self._path}")
        kspace = np.zeros((q, coils, *self._full), np.complex64)
        hits = np.zeros((q, *self._full), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses what overflows
            for readout, k in zip(readouts, frames, strict=True):
                y, z = (
                    int(readout.head["idx"][s]) - at
                    for s, at in zip(_STEPS, self._starts, strict=True)
                )
                line, sampled = self._line(readout)
                kspace[k, :, :, y, z] += line * sampled
                hits[k, :, y, z] += sampled
            kspace /= np.maximum(hits, 1)[:, None]
        return kspace.reshape(q, coils, *self.shape), (hits > 0).reshape(q, *self.shape)

    def _line(self, readout: Readout) -> tuple[Array, Array]:
        """The readout on the cropped grid, and which of those points it reaches."""
        head, data, width, n = readout.head, readout.data, self._width, self._full[0]
        total, before = int(head["number_of_samples"]), int(head["discard_pre"])
        centre, kept = int(head["center_sample"]) - before, data.shape[1]
        if flagged(head, _REVERSED):
            data, centre, before = data[:, ::-1], kept - 1 - centre, int(head["discard_post"])
        # Without a centre, an asymmetric echo is short at its start.
        start = min(before, width) if total == width else width - kept
        if 0 < head["center_sample"] < total:
            centred = width // 2 - centre
            nearest = start if total == width else min(max(centred, 0), width - kept)
            # Converters differ by a sample on the centre, above all of a reversed readout.
            start = nearest if abs(centred - nearest) <= 1 else centred
        line = np.zeros((len(data), width), np.complex64)
        inside = data[:, max(-start, 0) : max(width - start, 0)]
        line[:, max(start, 0) :][:, : inside.shape[1]] = inside
        if n < width:
            image = fft.fftshift(fft.ifft(fft.ifftshift(line, 1), norm="ortho"), 1)
            image = image[:, width // 2 - n // 2 :][:, :n]
            line = fft.fftshift(fft.fft(fft.ifftshift(image, 1), norm="ortho"), 1)
        positions = (np.arange(n) - n // 2) * width / n + width // 2
        return line, (positions > start - 1) & (positions < start + kept)


def gather_off_grid(
    path: Path, readouts: Iterable[Readout], frames: Array, shape: tuple[int, ...], dimensions: int
) -> Slice:
    """Samples of `shape` (q, coils, samples), with their trajectory unless `dimensions` is 0."""
    q, _, length = shape
    check_memory(16 * prod(shape), f"the k-space of {path}")
    by_frame: list[list[Readout]] = [[] for _ in range(q)]
    for readout, k in zip(readouts, frames, strict=True):
        by_frame[k].append(readout)
    kspace, points = np.empty(shape, np.complex64), np.empty((q, length, dimensions), np.float32)
    for k, found in enumerate(by_frame):
        if not (count := sum(one.data.shape[1] for one in found)):
            raise FormatError(
                f"Frame {k} of {path} has no readouts, but off the grid every frame needs some. "
                "Number the frames without gaps."
            )
        # Repeating a sample adds no false information, as padding with zeros would.
        order = np.arange(length) % count
        kspace[k] = np.concatenate([one.data for one in found], axis=1)[:, order]
        # A further component is a density weight.
        if dimensions == 2 and _has_both_signs([one.points[:, 2:3].ravel() for one in found]):
            raise FormatError(
                f"The trajectory of {path} has a third coordinate, but its header gives a matrix "
                "of one plane. Correct the z of its encodedSpace and reconSpace."
            )
        points[k] = np.concatenate([one.points[:, :dimensions] for one in found])[order]
    return Slice(
        kspace, None, as_points(points, q, f"The trajectory of {path}") if dimensions else None
    )


def _has_both_signs(parts: list[Array]) -> bool:
    values = np.concatenate(parts)
    return bool((values < 0).any() and (values > 0).any())

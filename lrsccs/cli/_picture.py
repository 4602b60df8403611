"""The pictures that the commands write."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .._arrays import Array
from .._files import atomic

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def save_picture(
    path: Path, titles: Sequence[str], rows: dict[int, list[Array]], overwrite: bool
) -> None:
    """Draw a row of panels, with values from 0 to 1, for each frame number in `rows`."""
    height, width = next(iter(rows.values()))[0].shape[:2]
    size = (2.4 * len(titles) + 0.3, 2.4 * len(rows) * np.clip(height / width, 0.3, 2) + 0.3)
    figure = Figure(size, layout="constrained")  # without pyplot, so that no display is needed
    grid = figure.subplots(len(rows), len(titles), squeeze=False)
    for axes, (k, panels) in zip(grid, rows.items(), strict=True):
        for ax, panel in zip(axes, panels, strict=True):
            ax.imshow(np.clip(panel, 0, 1), cmap="gray", vmin=0, vmax=1)
            ax.set(xticks=[], yticks=[])
        axes[0].set_ylabel(f"frame {k}")
    for ax, title in zip(grid[0], titles, strict=True):
        ax.set_title(title)
    with atomic(path, overwrite) as partial:
        figure.savefig(partial, dpi=110)

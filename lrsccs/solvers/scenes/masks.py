"""From each pixel's evidence to whole objects."""

import numpy as np
from scipy import ndimage

from ..._arrays import Array
from .kernels import box_counts

#: A pixel may belong to an object if most of its 5×5 surroundings have this evidence. It is sure
#: to if seven of its 3×3 surroundings have the second.
_WEAK, _STRONG = 0.5, 0.9
#: As shares of the picture: the sure pixels that an object needs, and the largest hole to fill.
_SURE, _HOLE = 5e-4, 0.01
#: Gaps of up to twice this many pixels are closed.
_CLOSING = 2


def neighbours(mask: Array, reach: int) -> Array:
    """How many pixels within `reach` are set. SciPy's filters are far slower on bytes."""
    counts = np.empty(mask.shape, np.uint8)
    box_counts(mask.view(np.uint8), reach, counts)
    return counts


def grown(mask: Array, reach: int) -> Array:
    return neighbours(mask, reach) > 0


def objects(evidence: Array) -> tuple[Array, int]:
    """Labels of connected objects, from 1, and their number: hysteresis, as in Canny's edges."""
    weak = neighbours(evidence > _WEAK, 2) > 12
    found = np.zeros(weak.shape, np.intp)
    if not weak.any():
        return found, 0
    closed = ~grown(~grown(weak, _CLOSING), _CLOSING)
    box = tuple(
        slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, (closed.any(1), closed.any(0)))
    )
    labels, count = ndimage.label(_filled(closed[box], _HOLE * weak.size), output=np.intp)
    sure = neighbours(evidence[box] > _STRONG, 1) >= 7
    is_kept = np.bincount(labels[sure], minlength=count + 1) > _SURE * weak.size
    is_kept[0] = False
    found[box] = (np.cumsum(is_kept) * is_kept).take(labels)
    return found, int(is_kept.sum())


def _filled(mask: Array, largest: float) -> Array:
    """With its small holes filled. What reaches the edge is no hole."""
    gaps, count = ndimage.label(~mask, output=np.intp)
    is_hole = np.ones(count + 1, bool)
    for edge in (gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]):
        is_hole[edge] = False
    if not is_hole[1:].any():
        return mask
    is_hole &= np.bincount(gaps.ravel()) < largest
    return mask | is_hole.take(gaps)

"""What the reader of a format hands to `Scan`."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..._arrays import Array
from .._stored import Stored


@dataclass
class Slice:
    """The samples of one slice, with whatever else the file says about them."""

    #: (q, coils, *grid), zero-filled; off the grid, the last axes count the samples.
    kspace: Array
    #: (q, *grid)
    mask: Array | None = None
    #: (q, samples, dimensions), in the file's units.
    trajectory: Array | None = None
    #: Reference lines (1, coils, *grid) and their mask, if the coil maps should come from them.
    calibration: tuple[Array, Array] | None = None


@dataclass
class Source:
    """An open file of k-space."""

    #: The length of each axis by its letter, in the file's order; "t", "c" and "s" are all there.
    sizes: dict[str, int]
    read: Callable[[int], Slice]
    #: The letters of the file's axes, and whose habits they follow.
    axes: str
    style: str
    #: The "coil_maps", "mask" and "trajectory" that go with it.
    companions: dict[str, Stored]
    #: What was understood or assumed, for `Scan.describe`.
    notes: list[str] = field(default_factory=list)
    frame_shape: tuple[int, ...] | None = None
    #: (coils, samples)
    noise: Array | None = None
    #: The layout is one whose authors use the inverse FFT as the forward map.
    inverse: bool = False

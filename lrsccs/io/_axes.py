"""Which axis is which: x, y and z are space, c is the coil, t is time and s is the slice."""

from itertools import combinations, permutations

from ._cfl import BART_AXES
from ._checks import FormatError
from ._stored import Stored

NAME_THE_AXES = (
    "Name the axes in the file's order with --axes (axes= in Python): x, y and z for space, "
    "c for coils, t for time and s for slices"
)


def label_axes(stored: Stored, axes: str, letters: str = "xyzcts") -> str:
    """A letter for each axis, "-" for those of length 1 that the user's `axes` leave out."""
    shape, named = stored.shape, "".join(str(axes).lower().replace(",", " ").split())
    if len(set(named)) != len(named) or not set(named) <= set(letters) or not space_of(named):
        raise ValueError(
            f"The axes {axes!r} must be different letters of {letters!r}, at least one of them "
            "for space: x, y and z are space, t is time, c the coil and s the slice."
        )
    if len(named) == len(shape) or (len(named) > len(shape) and stored.style != "numpy"):
        return named[: len(shape)]  # MATLAB and BART drop trailing axes of length 1
    if len(named) != sum(n != 1 for n in shape):
        raise FormatError(
            f"{stored.label} has shape {shape}, but the axes {axes!r} name {len(named)}. "
            "Give one letter for each axis, or for each axis that is longer than 1."
        )
    remaining = iter(named)
    return "".join("-" if n == 1 else next(remaining) for n in shape)


def bart_axes(stored: Stored, meaning: str = BART_AXES) -> str:
    """The letters of a .cfl file by BART's convention."""
    axes = meaning.ljust(len(stored.shape), "-")
    for i, n in enumerate(stored.shape):
        if n > 1 and axes[i] == "-":
            raise FormatError(
                f"{stored.label} has length {n} on BART's axis {i}, which is not expected here: "
                "space is 0 to 2, coils 3, time 10 and slices 13. Move it with `bart transpose`, "
                f"or pick one with `bart slice {i} 0`."
                + (f" Or: {NAME_THE_AXES}." if meaning == BART_AXES else "")
            )
    return "".join("-" if n == 1 else a for a, n in zip(axes, stored.shape, strict=False))


def space_of(axes: str) -> str:
    """The spatial letters, which keep the order that they have in the file."""
    return "".join(letter for letter in axes if letter in "xyz")


def matching_axes(stored: Stored, sizes: dict[str, int], needed: str, optional: str) -> list[str]:
    """The ways to label an array that goes with k-space, whose axes have `sizes` in that order.

    It must have the axes `needed`, and may have those in `optional`. The order of the k-space
    wins; otherwise the spatial axes stay together and the others may stand on either side.
    """
    long = [i for i, n in enumerate(stored.shape) if n != 1]
    present = [a for a in sizes if sizes[a] != 1 and a in needed + optional]
    alike, others = [], []
    for chosen in combinations(present, len(long)):
        if any(a in needed and a not in chosen for a in present):
            continue
        space = space_of("".join(chosen))
        for order in map("".join, permutations(chosen)):
            if all(sizes[a] == stored.shape[i] for a, i in zip(order, long, strict=True)):
                letters = iter(order)
                axes = "".join("-" if n == 1 else next(letters) for n in stored.shape)
                if order == "".join(chosen):
                    alike.append(axes)
                elif space in order:
                    others.append(axes)
    return alike or others

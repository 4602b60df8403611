"""The seam between an outer loop and the blocks of frames that it drives."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from typing import Any, Protocol, Self

from .._measurements import Measurements

#: Makes a block from its frames' measurements and the index of its first frame.
BlockFactory = Callable[[Measurements, int], Any]


class Runner(Protocol):
    """Holds blocks of frames, wherever they live, and calls a method on all of them."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...

    def each(self, method: str, *args: Any) -> list[Any]:
        """What each block returns, in the order of the frames."""
        ...

    def total(self, method: str, *args: Any) -> Any:
        """The sum of what the blocks return."""
        ...


def add_up(parts: Sequence[Any]) -> Any:
    """Add numbers and arrays, and tuples and dataclasses of them field by field."""
    first = parts[0]
    if first is None:
        return None
    if isinstance(first, tuple):
        return tuple(add_up(column) for column in zip(*parts, strict=True))
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(first, **{name: add_up([getattr(p, name) for p in parts]) for name in names})
    return reduce(lambda a, b: a + b, parts)

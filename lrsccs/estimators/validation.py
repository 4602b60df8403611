"""Checks of the parameters and data that estimators share."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from .._arrays import check_count, complex_type, real_type
from ..operators import MeasurementOperator
from ..operators._linear import is_linear_map
from ..operators._measurements import Measurements
from ..operators._selection import as_selection
from ..operators._system import System


def as_measurements(Y: Any, operators: Any) -> Measurements:
    """Bundle the two arguments of an estimator's method. Labels in second place are ignored."""
    if not isinstance(Y, Measurements):
        Y = Measurements(Y, None if _are_labels(operators) else operators)
    selection = as_selection(Y.Y, Y.operators)
    return Y if selection is None else Measurements(*selection)


def in_type_of(data: Measurements, dtype: np.dtype) -> Measurements:
    """A stream's batch, in the precision of the frames before it."""
    was_complex = dtype.kind == "c"
    is_complex = System(data).dtype.kind == "c" and not data.operators.real
    if (is_complex and not was_complex) or (was_complex and data.operators.real):
        now, before = ("real", "complex") if was_complex else ("complex", "real")
        raise ValueError(
            f"These frames are {now}, but the earlier ones were {before}. Give all batches as "
            "complex, with real=False, or start a new estimator."
        )
    wanted = (complex_type if was_complex or np.iscomplexobj(data.Y) else real_type)(dtype)
    return data if data.Y.dtype == wanted else Measurements(data.Y.astype(wanted), data.operators)


def _are_labels(second: Any) -> bool:
    if second is None or isinstance(second, MeasurementOperator) or is_linear_map(second):
        return False
    if not isinstance(second, list | tuple):
        second = np.asarray(second)
        if second.ndim != 1:
            return second.ndim == 2 and second.shape[1] == 1
    return not any(is_linear_map(item) or np.ndim(item) for item in second[:1])


def check_optional_count(value: Any, name: str, minimum: int = 0) -> int | None:
    """`value` as an int, or None."""
    return None if value is None else check_count(value, name, minimum)


def check_number(value: Any, name: str, low: float = 0.0, high: float = np.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}.")
    return float(value)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """`value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")
    return value


def entries_per_frame(sparsity: Any, n: int) -> int | None:
    """The `sparsity` parameter as a number of entries."""
    if sparsity is None:
        return None
    if isinstance(sparsity, Integral):
        return check_count(sparsity, "sparsity", 0)
    if isinstance(sparsity, Real) and 0 < float(sparsity) < 1:
        return max(round(float(sparsity) * n), 1)
    raise ValueError(
        "sparsity must be a whole number of entries per frame, a share between 0 and 1, or None "
        f"to choose it from the data; got {sparsity!r}."
    )


def check_model_size(rank: int | None, sparsity: int | None, q: int, m: int, n: int) -> None:
    """Refuse a model that m real or complex equations per frame cannot determine."""
    if rank is not None and rank > min(q, n):
        raise ValueError(
            f"rank={rank} is more than n_samples={q} frames of n_features={n} entries can have. "
            f"Use rank={min(q, n)} or less, or rank=None."
        )
    unknowns = (rank or 0) + (sparsity or 0)
    if unknowns > m or unknowns == m < n:
        raise ValueError(
            f"rank + sparsity = {unknowns} unknowns per frame, but a frame has only {m} "
            "measurements. Lower rank or sparsity, leave them None, or measure more."
        )

"""Which model recovers a sketch."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from .. import AltGDminLPS, AltGDminVideo, Measurements
from ._terminal import on_terminal, report

#: Options that only the plain model has.
PLAIN_ONLY = ("sparsity", "checkpoint", "workers", "scheduler")
#: Where the plain model is the right one, this many iterations show it.
_TRIAL = 10
#: The priors of pictures never predict as well as this.
_EXACT = 1e-4
_NAMES = {AltGDminLPS: "lps (plain low rank + sparse)", AltGDminVideo: "video (priors of pictures)"}

Model = AltGDminLPS | AltGDminVideo


def fit_best(
    args: Namespace, data: Any, fit: Callable[[Any, Any], Any], models: list[Model]
) -> None:
    """`fit` the model that predicts held-out measurements better, and say which that is.

    The one being fitted is the last of `models`, so that an interrupted fit is not lost.
    """
    plain, reason = _make(args, "lps"), ""
    if args.model == "video":
        return _fit(_make(args, "video"), data, fit, models, reason)
    if args.model is None and _has_choice(args, data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trial = _make(args, "lps").set_params(max_iter=min(_TRIAL, plain.max_iter), verbose=0)
            rival = trial.fit(data).holdout_error_
        if rival is not None and rival > _EXACT:
            models.append(video := _make(args, "video"))
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always")
                fit(video, data)
            reason = ", which predicts held-out samples better"
            if video.holdout_error_ is not None and video.holdout_error_ < rival:
                report({"model": _NAMES[AltGDminVideo] + reason})
                for doubt in doubts:
                    warnings.warn(doubt.message, stacklevel=1)
                return None
    return _fit(plain, data, fit, models, reason)


def _fit(
    model: Model, data: Any, fit: Callable[..., Any], models: list[Model], reason: str
) -> None:
    report({"model": _NAMES[type(model)] + reason})
    models.append(model)
    fit(model, data)


def _has_choice(args: Namespace, data: Measurements) -> bool:
    if args.rank == 0 or any(getattr(args, option) is not None for option in PLAIN_ONLY):
        return False
    return sum(n > 1 for n in data.operators.frame_shape) > 1


def _make(args: Namespace, name: str) -> Model:
    model = AltGDminVideo() if name == "video" else AltGDminLPS(sparsity=args.sparsity)
    model.set_params(rank=args.rank, n_jobs=-1, random_state=args.seed)
    model.set_params(verbose=int(on_terminal() and not args.stream))
    return model.set_params(max_iter=args.max_iter or model.max_iter)

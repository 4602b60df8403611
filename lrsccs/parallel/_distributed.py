"""Measurements that live on Dask workers."""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from time import monotonic
from typing import Any

import numpy as np

from .._arrays import Array, runs
from .._extras import require
from .._files import atomic
from .._measurements import Measurements

#: Seconds for which a missing shard may wait on an idle cluster before it counts as lost.
_PATIENCE = 10.0


class WorkerLost(ConnectionError):
    """A worker went away, and with it the state of a shard's frames."""


class DistributedMeasurements:
    """A sequence whose frames are held, in shards, by the workers of a Dask cluster.

    `AltGDminLPS` and `AltGDminLR` take it in `fit`. Each shard is worked on where it lives.

    Parameters
    ----------
    client : distributed.Client
        The connection to the cluster.
    futures : iterable of distributed.Future
        One `Measurements` for each shard, in the order of the frames. A shard made by
        ``client.submit`` is loaded again if its worker dies; a scattered one cannot be.
    """

    def __init__(self, client: Any, futures: Iterable[Any]) -> None:
        distributed = require("distributed", "dask")
        self.client, self.futures = client, list(futures)
        if not self.futures or not all(isinstance(f, distributed.Future) for f in self.futures):
            raise TypeError(
                "futures must be one or more Dask futures of Measurements, such as "
                "client.submit(load_measurements, path) returns."
            )

    def write_frames(self, model: Any, pattern: str, *, overwrite: bool = False) -> list[str]:
        """Have each worker write its own recovered frames, without gathering them.

        Parameters
        ----------
        model : AltGDminLPS or AltGDminLR
            A model fitted to these measurements, whose frames are still on the workers.
        pattern : str
            The path on the workers, with ``{}`` for the shard's number: ``"part-{}.npy"``.
        overwrite : bool, default=False
            Replace files that exist.

        Returns
        -------
        list of str
            The paths. Each file holds an array of shape (frames in the shard, *frame_shape).
        """
        remote = getattr(model, "_fits", None)
        if not isinstance(remote, Placed):
            raise ValueError(
                "The model's frames are not on the workers: fit it to these measurements first. "
                "If they were gathered already, save model.reconstruct() instead."
            )
        paths = [str(pattern).format(i) for i in range(len(self.futures))]
        if len(set(paths)) < len(paths) or not paths[0].lower().endswith(".npy"):
            raise ValueError(f"pattern must hold {{}} and end in .npy, got {pattern!r}.")
        shared = model.components_, model.frame_shape_, overwrite
        remote.apply(_write, {i: (path, *shared) for i, path in enumerate(paths)})
        return paths

    def _locate(self) -> "Placed":
        """Wait until every shard is on some worker."""
        idle_since = monotonic()
        while True:
            alive = self.client.nthreads()
            holders = self.client.who_has()
            homes = [sorted(set(holders.get(f.key, ())) & set(alive)) for f in self.futures]
            missing = [i for i, home in enumerate(homes) if not home]
            if not missing:
                placed = Placed(self.client, self.futures, [home[0] for home in homes], [])
                placed.sizes = placed.apply(_length, dict.fromkeys(range(len(homes)), ()))
                return placed
            if any(self.client.processing().values()):
                idle_since = monotonic()
            for i in missing:
                future = self.futures[i]
                if future.status in ("error", "cancelled") or monotonic() > idle_since + _PATIENCE:
                    cause = future.exception() if future.status == "error" else None
                    raise ConnectionError(
                        f"Shard {i} ({future.key}) is on no worker and cannot be loaded"
                        f"{f': {cause}' if cause else ''}. Make its future again, on a worker "
                        "that is running and can read its data."
                    ) from cause
            _wait([self.futures[i] for i in missing], 0.1)


class Placed:
    """One object for each shard, and the worker that holds it."""

    def __init__(self, client: Any, futures: list[Any], homes: list[str], sizes: list[int]) -> None:
        self.client, self.futures, self.homes, self.sizes = client, futures, homes, sizes

    def derive(self, function: Callable[..., Any], arguments: dict[int, tuple]) -> "Placed":
        """``function(object, *arguments[i])`` for each shard i that is listed, left in place."""
        # Pinned, so that the scheduler never moves a shard to a worker that is idle.
        futures = [
            self.client.submit(
                _Call(function, args), self.futures[i], workers=[self.homes[i]], pure=False
            )
            for i, args in arguments.items()
        ]
        homes = [self.homes[i] for i in arguments]
        while not _wait(futures, 1.0):
            self._check_workers(arguments)
        for future in futures:
            if future.status != "finished":
                self._check_workers(arguments)
                future.result()
        return Placed(self.client, futures, homes, self.sizes)

    def apply(self, function: Callable[..., Any], arguments: dict[int, tuple]) -> list[Any]:
        """As `derive`, but fetch the results."""
        futures = self.derive(function, arguments).futures

        async def gather() -> list[Any]:
            return await self.client.gather(futures, asynchronous=True)

        while True:  # a worker can also die between finishing and handing over
            try:
                return self.client.sync(gather, callback_timeout=self._gather_timeout)
            except TimeoutError:
                self._check_workers(arguments)
                self._gather_timeout *= 2

    _gather_timeout = 5.0

    def _check_workers(self, shards: Iterable[int]) -> None:
        alive = self.client.nthreads()
        for i in shards:
            if self.homes[i] not in alive:
                raise WorkerLost(f"The worker {self.homes[i]} that held shard {i} is gone.")


class _Call:
    """A function with its arguments, which Dask would otherwise search for keys and futures."""

    def __init__(self, function: Callable[..., Any], args: tuple) -> None:
        self.function, self.args, self.__name__ = function, args, "lrsccs"

    def __call__(self, target: Any) -> Any:
        return self.function(target, *self.args)


def _wait(futures: list[Any], seconds: float) -> bool:
    distributed = require("distributed", "dask")
    try:
        distributed.wait(futures, timeout=seconds)
    except TimeoutError:
        return False
    except CancelledError:
        pass  # the caller looks at each future's status
    return True


def _length(shard: Any) -> int:
    if not isinstance(shard, Measurements):
        raise TypeError(
            f"Each future must hold a Measurements, got {type(shard).__name__}. Return "
            "Measurements(Y, operators) from the function that loads a shard."
        )
    return len(shard)


def _write(fits: Any, path: str, basis: Array, shape: tuple[int, ...], overwrite: bool) -> None:
    q = len(fits.coefficients)
    header = {"descr": basis.dtype.str, "fortran_order": False, "shape": (q, *shape)}
    with atomic(path, overwrite) as partial, open(partial, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for at in runs(q, 2**22 // basis.shape[1]):
            (fits.coefficients[at] @ basis + fits.sparse[at].toarray()).tofile(file)

"""Fits on Dask workers, and on data larger than memory. Linux only."""

import os
import socket
import struct
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from common import run, table
from distributed import Client, LocalCluster

from lrsccs import AltGDminLPS, Measurements, RecoveryWarning
from lrsccs.datasets import make_problem
from lrsccs.parallel import DistributedMeasurements


@contextmanager
def workers(count: int) -> Iterator[Client]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def load(shape: tuple[int, int, int], operator: str, part: int, parts: int) -> Measurements:
    problem = make_problem(*shape, operator=operator, random_state=0)
    return Measurements(problem.Y, problem.operators)[part::parts]


def shards(client: Client, shape: tuple[int, int, int], operator: str) -> DistributedMeasurements:
    """One shard on each worker."""
    homes = list(client.nthreads())
    futures = [
        client.submit(load, shape, operator, i, len(homes), workers=[home])
        for i, home in enumerate(homes)
    ]
    return DistributedMeasurements(client, futures)


def socket_bytes() -> dict[int, int]:
    """What the kernel has sent and received on each TCP socket of this process."""
    found = {}
    for name in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{name}").startswith("socket:"):
                with socket.socket(fileno=os.dup(int(name))) as copy:
                    info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
                    found[os.fstat(copy.fileno()).st_ino] = sum(struct.unpack_from("QQ", info, 120))
    return found


def traffic(client: Client, shape: tuple[int, int, int], **told: Any) -> list[float]:
    """Bytes of the busiest worker in an iteration: a typical one, and the mean of a fit."""
    data, counts = shards(client, shape, "gaussian"), []
    AltGDminLPS(**told, max_iter=1).fit(data)
    before = client.run(socket_bytes)

    def count(*_: Any) -> None:
        now = client.run(socket_bytes)
        counts.append(max(sum(n - before[w].get(s, 0) for s, n in now[w].items()) for w in now))

    # Two fits of different lengths give the cost of an iteration without a callback's own.
    lengths = []
    for max_iter in (3, 7, 40):
        lengths.append(AltGDminLPS(**told, max_iter=max_iter).fit(data).n_iter_)
        count()
    short, long, whole = np.diff([0, *counts])
    return [(long - short) / (lengths[1] - lengths[0]), whole / lengths[2]]


def wire(args: Any) -> None:
    """Bytes through a worker's sockets in one iteration, both ways"""
    q, m, n = (200, 40, 100) if args.quick else (600, 40, 300)
    shapes = [(q, m, n), (10 * q, m, n), (q, 10 * m, n), (q, 2 * m, 4 * n)]
    rows = []
    with workers(2) as client:
        for shape in shapes[: 1 if args.quick else None]:
            matrix = 8 * 4 * shape[2]
            steady, mean = traffic(client, shape, rank=4, sparsity=5)
            automatic = traffic(client, shape)[1]
            rows.append((*shape, round(steady), steady / matrix, mean / matrix, automatic / matrix))
    more = ["in n×r matrices", "mean of a whole fit", "the same, told nothing"]
    table(["q", "m", "n", "bytes", *more], rows)


def speedup(args: Any) -> None:
    """Seconds for an iteration with seeded Gaussian matrices"""
    sizes = {"small": (40, 40, 40)} | ({} if args.quick else {"large": (2000, 100, 2000)})
    seconds: dict[str, list[float]] = {name: [] for name in sizes}
    for count in (1, 2):
        with workers(count) as client:
            for name, shape in sizes.items():
                model = AltGDminLPS(4, sparsity=5, max_iter=8)
                model.fit(shards(client, shape, "gaussian"))
                seconds[name].append(float(np.median(np.diff(model.history_["time"]))))
    table(
        ["q, m, n", "one worker", "two workers", "ratio"],
        [(sizes[name], one, two, one / two) for name, (one, two) in seconds.items()],
    )


def overhead(args: Any) -> None:
    """Milliseconds for an iteration when the shards are too small to take any time"""
    counts, row = [2] if args.quick else [2, 10, 100], []
    problem = make_problem(400, 40, 40, random_state=0)
    data = Measurements(problem.Y, problem.operators)
    with workers(2) as client:
        for count in counts:
            futures = client.scatter([data[i::count] for i in range(count)], hash=False)
            model = AltGDminLPS(4, sparsity=5).fit(DistributedMeasurements(client, futures))
            row.append(1e3 * np.median(np.diff(model.history_["time"])))
    table([f"{count} shards" for count in counts], [row])


_CAPPED = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[2]),) * 2)
import numpy as np
from lrsccs import AltGDminLPS
Y, A, X = (np.load(f"{sys.argv[1]}/{name}.npy", mmap_mode="r") for name in "YAX")
AltGDminLPS(max_iter=1).fit(Y[:20], A[:20])  # so that loading the kernels is not counted
start = time.perf_counter()
model = AltGDminLPS(n_jobs=2).fit(Y, A)
seconds = time.perf_counter() - start
print(seconds, np.linalg.norm(model.reconstruct() - X) / np.linalg.norm(X))
"""


def mapped(args: Any) -> None:
    """Memory-mapped matrices, in a process whose own memory is capped"""
    shape, cap = ((100, 50, 100), 2**31) if args.quick else ((2700, 100, 2000), 2**30)
    truth, rng = make_problem(shape[0], 1, shape[2], random_state=0).X, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        A = np.lib.format.open_memmap(Path(folder, "A.npy"), "w+", float, shape)
        for matrix in A:
            rng.standard_normal(out=matrix)
        A.flush()
        np.save(Path(folder, "Y.npy"), (A @ truth[..., None])[..., 0])
        np.save(Path(folder, "X.npy"), truth)
        line = [sys.executable, "-W", "ignore", "-c", _CAPPED, folder, str(cap)]
        printed = subprocess.check_output(line, text=True)
    table(
        ["matrices, GiB", "cap, GiB", "seconds", "error"],
        [(A.nbytes / 2**30, cap / 2**30, *map(float, printed.split()))],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", RecoveryWarning)  # most fits are cut short on purpose
    run(__doc__, wire, speedup, overhead, mapped)

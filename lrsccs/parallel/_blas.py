"""Keep BLAS to one thread while blocks run on threads of their own."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import LibController, ThreadpoolController

#: Libraries, each with a number of threads.
_Counts = list[tuple[LibController, int]]

_lock = threading.Lock()
_users: list[int] = []  # the threads inside `serial_blas`
_shared: _Counts = []  # what the last of them restores


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # listing takes milliseconds


@contextmanager
def serial_blas() -> Iterator[None]:
    """Each thread that calls BLAS must enter this: MKL and OpenMP have a limit for each thread.

    A pool of pthreads has one for the process, which overlapping fits share. The checks of the
    input enter it too: BLAS threads spin for a tenth of a second after any work, on the very cores
    that the fit then needs.
    """
    own: _Counts = []
    with _lock:
        before = [(library, library.num_threads) for library in _controller().lib_controllers]
        _set([(library, 1) for library, count in before if count != 1])
        for library, count in before:
            if library.num_threads != count:
                is_shared = getattr(library, "threading_layer", None) == "pthreads"
                (_shared if is_shared else own).append((library, count))
        _users.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _users.remove(threading.get_ident())
            _set(own)
            _lift_if_unused()


def _set(counts: _Counts) -> None:
    if counts:
        # threadpoolctl lets no other thread set OpenBLAS's limit until this one has left a `with`
        # block. So this is one, over no libraries, which has nothing to undo.
        with _controller().select(user_api=[]).limit():
            for library, count in counts:
                library.set_num_threads(count)


def _lift_if_unused() -> None:
    if not _users:
        _set(_shared)
        _shared.clear()


def _after_fork() -> None:
    """Only the thread that forked lives on in the child."""
    _lock.release()
    _users[:] = [user for user in _users if user == threading.get_ident()]
    _lift_if_unused()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )

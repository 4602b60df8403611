"""The ``lrsccs`` command."""

import os
import signal
from collections.abc import Sequence
from importlib import import_module

from ._parser import build_parser
from ._terminal import complain, handling, plain_terminal

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; those of the process by default.

    Returns
    -------
    int
        The exit status: 0, 1 after an error, or 130 after Ctrl-C. Wrong usage exits with 2.
    """
    # A batch system's SIGTERM is treated as Ctrl-C, which saves what can be saved.
    with plain_terminal(), handling(signal.SIGTERM, signal.default_int_handler):
        try:
            args = build_parser().parse_args(argv)
            # Imported only now: NumPy, scikit-learn and Numba would slow --help down.
            import_module(f"._{args.command}", __name__).run(args)
        except KeyboardInterrupt as interrupt:
            complain(f"interrupted. {str(interrupt) or 'Nothing was written.'}")
            return 130
        except Exception as error:
            if os.environ.get("LRSCCS_TRACEBACK"):
                raise
            complain(f"error: {_explain(error)}")
            return 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return str(error) or "Out of memory. Use fewer or smaller frames."
    if isinstance(error, ValueError | OSError | ImportError | RuntimeError):
        return str(error) or type(error).__name__
    return (
        f"{type(error).__name__}: {error}. This may be a fault in lrsccs; set LRSCCS_TRACEBACK=1 "
        "to see where it arose."
    )

"""The arguments of every command. Nothing heavy is imported here, so --help is instant."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from os.path import expanduser
from pathlib import Path
from typing import Any

from .. import __version__


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="lrsccs",
        description="Recover low rank + sparse sequences from a few measurements of each frame.",
        epilog="Start with `lrsccs demo`. `lrsccs COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"lrsccs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, define, purpose in (
        ("demo", _demo, "measure a built-in phantom, recover it and draw the result"),
        ("sketch", _sketch, "simulate measuring a video or an array"),
        ("reconstruct", _reconstruct, "recover frames from a sketch, k-space, or your Y and A"),
        ("separate", _separate, "split a video into background and foreground"),
    ):
        # Abbreviations would break when an option is added.
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
        )
        define(command)
        add = command.add_argument
        add("--seed", type=_at_least(0), default=0, metavar="S", help="random seed (default: 0)")
        add("--force", action="store_true", help="replace output that exists")
    return parser


def _demo(parser: ArgumentParser) -> None:
    _output(parser, "FILE", "the picture (default: demo.png, then demo-2.png, ...)", False)
    _ratio(parser, 0.25)


def _sketch(parser: ArgumentParser) -> None:
    _sequence(parser)
    _ratio(parser, None)
    _output(parser, "FILE.npz", "the sketch")


def _separate(parser: ArgumentParser) -> None:
    _sequence(parser)
    _output(parser, "DIR", "the folder for the background, foreground and mask videos")
    parser.add_argument("--colour", "--color", action="store_true", help="write colour, not grey")
    parser.add_argument(
        "--rpca",
        action="store_true",
        help="use robust PCA, for a background that changes; --rank and --sparsity imply it",
    )
    parser.add_argument(
        "--format",
        choices=("mp4", "mkv", "avi", "mov", "webm", "gif"),
        help="mkv and avi are lossless (default: mp4, or mkv for 16-bit input)",
    )
    _model(parser)


def _reconstruct(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=_path,
        metavar="INPUT",
        help="a file, or several sketches in order",
    )
    _output(parser, "OUT", ".npy, .npz, .mat, .cfl, .nii, .nii.gz, or a video such as .mp4")
    add("--truth", type=_path, metavar="FILE", help="the true frames, only to print the error")
    add(
        "--fps", type=_frame_rate, metavar="F", help="frames a second (default: the input's, or 25)"
    )
    _model(parser)
    add("--max-iter", type=_at_least(1), metavar="N", help="the most iterations of a fit")

    add = parser.add_argument_group("long sequences").add_argument
    add("--stream", action="store_true", help="fit batch by batch, in constant memory")
    add("--checkpoint", type=_path, metavar="FILE", help="save progress here, and resume from it")
    add("--workers", type=_at_least(1), metavar="N", help="fit on N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")

    add = parser.add_argument_group("k-space, and your own Y and A").add_argument
    add("--coil-maps", type=_path, metavar="FILE", help="sensitivities (default: estimated)")
    add("--mask", type=_path, metavar="FILE", help="what was sampled (default: what is not zero)")
    add("--trajectory", type=_path, metavar="FILE", help="the positions of non-Cartesian samples")
    add("--units", help="the trajectory's units: radians (±pi), cycles (±0.5) or pixels (±N/2)")
    add("--axes", help="the file's axes in order, such as xytc; for Y and A, qm or mq")
    add("--variable", metavar="NAME", help="the array that holds k-space")
    add("--matrix", type=_matrix, metavar="SIZE", help="the shape of a frame, such as 128x128")
    add("--virtual-coils", type=_at_least(1), metavar="N", help="compress the coils to N")
    add(
        "--smoothing",
        type=_checked(float, lambda w: 0 <= w < float("inf"), "a number of at least 0"),
        metavar="W",
        help="a factor on the MRI model's spatial prior (default: 1)",
    )


def _sequence(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=_path, metavar="INPUT", help="a video, a folder of images, or an array file")
    add("--frames", type=_at_least(1), metavar="N", help="use only the first N frames")


def _output(parser: ArgumentParser, name: str, meaning: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=_path, required=required, metavar=name, help=meaning)


def _ratio(parser: ArgumentParser, default: float | None) -> None:
    parser.add_argument(
        "--ratio",
        type=_checked(float, lambda r: 0 < r <= 1, "a share above 0 and at most 1, such as 0.2"),
        required=default is None,
        default=default,
        metavar="R",
        help="the share of each frame's Fourier coefficients to keep"
        + (f" (default: {default})" if default else ""),
    )


def _model(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--rank", type=_at_least(0), metavar="R", help="the rank (default: from the data)")
    add(
        "--sparsity",
        type=_checked(
            lambda text: int(text) if text.isdecimal() else float(text),
            lambda s: isinstance(s, int) or 0 < s < 1,
            "a whole number of entries, or a share between 0 and 1",
        ),
        metavar="S",
        help="the most outliers in a frame, as a number or a share (default: from the data)",
    )
    add("--batch", type=_at_least(1), metavar="N", help="frames streamed at once (default: 50)")


def _checked(convert: Callable[[str], Any], is_valid: Callable[[Any], bool], wanted: str) -> Any:
    def parse(text: str) -> Any:
        try:
            if is_valid(value := convert(text)):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"expected {wanted}, got {text!r}")

    return parse


def _path(text: str) -> Path:
    """A shell leaves ~ alone in quotes, and after --option=."""
    return Path(text if Path(text).exists() else expanduser(text))


def _at_least(low: int) -> Any:
    return _checked(int, lambda n: n >= low, f"a whole number of at least {low}")


_frame_rate = _checked(float, lambda f: 0.01 <= f <= 1000, "a number from 0.01 to 1000")
_matrix = _checked(
    lambda text: tuple(map(int, text.lower().replace("×", "x").replace(",", "x").split("x"))),
    lambda sizes: len(sizes) <= 3 and min(sizes) >= 1,
    "one to three sizes, such as 128x128",
)

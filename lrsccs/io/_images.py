"""A folder of numbered images as a sequence."""

import re
from pathlib import Path
from typing import Literal

TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", *TIFF_SUFFIXES, ".bmp", ".pgm", ".ppm", ".webp")


def list_images(folder: Path) -> list[Path]:
    """The images of a folder, with img2.png before img10.png. Hidden files are left out."""
    images = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")
    ]
    if not images:
        raise ValueError(
            f"The folder {folder} holds no images ({', '.join(IMAGE_SUFFIXES)}). "
            "Name the folder that holds the frames themselves."
        )
    return sorted(images, key=_natural_order)


def has_more_pages(path: Path) -> bool:
    """Whether `path` is a TIFF stack. FFmpeg decodes the first page, and is silent on the rest."""
    if path.suffix.lower() not in TIFF_SUFFIXES or not path.is_file():
        return False
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic not in (b"II*\0", b"MM\0*"):
            return False
        order: Literal["little", "big"] = "little" if magic.startswith(b"II") else "big"
        # A page is a count, that many tags of 12 bytes, and the offset of the next page.
        file.seek(int.from_bytes(file.read(4), order))
        file.seek(12 * int.from_bytes(file.read(2), order), 1)
        return any(file.read(4))


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    # Text and numbers alternate, starting with text, so like is always compared with like.
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name

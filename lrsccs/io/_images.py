"""A folder of numbered images as a sequence."""

import re
from pathlib import Path

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".webp")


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


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    # Text and numbers alternate, starting with text, so like is always compared with like.
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name

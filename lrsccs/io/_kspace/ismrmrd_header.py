"""The few facts of an ISMRMRD XML header that placing the readouts needs.

The ``ismrmrd`` package refuses a whole header for one element that its schema lacks.
"""

from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass
from xml.etree import ElementTree


@dataclass(frozen=True)
class Encoding:
    """One encoding space. Each triple is (x, y, z)."""

    trajectory: str
    matrix: tuple[int, ...]
    recon_matrix: tuple[int, ...]
    #: The samples along x that are left once the readout oversampling is removed.
    cropped: int
    #: The line and the partition through the centre of k-space.
    centre: tuple[int, ...]


def parse_encoding(xml: bytes | str, index: int) -> Encoding:
    """The encoding space `index` of the header."""
    if isinstance(xml, bytes) and not xml.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
        # Names come in the scanner's code page, often undeclared, but all that is needed is ASCII.
        xml = xml.decode("utf-8-sig", errors="replace")
    spaces = ElementTree.fromstring(xml).findall("{*}encoding")
    if index >= len(spaces):
        raise ValueError(f"its header lacks encoding space {index}")

    def text(path: str) -> str:
        return spaces[index].findtext("/".join(f"{{*}}{tag}" for tag in path.split()), "").strip()

    matrix = tuple(int(text(f"encodedSpace matrixSize {a}") or 1) for a in "xyz")
    recon = tuple(
        int(text(f"reconSpace matrixSize {a}") or n) for a, n in zip("xyz", matrix, strict=True)
    )
    if min(matrix[:2]) < 1 or min(matrix + recon) < 0 or max(matrix + recon) >= 2**16:
        raise ValueError(f"its header gives the matrices {matrix} and {recon}")
    matrix = (*matrix[:2], max(matrix[2], 1))
    recon = tuple(n or encoded for n, encoded in zip(recon, matrix, strict=True))

    wide, narrow = (float(text(f"{s}Space fieldOfView_mm x") or 0) for s in ("encoded", "recon"))
    if 0 < narrow < wide:
        cropped = max(round(matrix[0] * narrow / wide), 1)
    else:  # some converters write the same field of view twice
        cropped = recon[0] if matrix[0] == 2 * recon[0] else matrix[0]
    # Limits that were never filled in are 0.
    centre = tuple(
        int(text(f"encodingLimits kspace_encoding_step_{step} center") or 0) or matrix[step] // 2
        for step in (1, 2)
    )
    return Encoding(text("trajectory").lower() or "cartesian", matrix, recon, cropped, centre)

"""The cells of a file, before it is known which of them are the table."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class Grid:
    """Cells are text, or in a workbook also numbers, dates and truth values. Empty ones are ""."""

    path: Path
    rows: list[list[Any]]
    #: Of a workbook: the sheet's name.
    sheet: str | None = None
    #: Of text: how it is written, and each row as it stands in the file.
    delimiter: str | None = None
    encoding: str = "utf-8"
    records: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        """A row as a spreadsheet numbers it."""
        return f"Row {row + 1} of {self.path}" + (f", sheet {self.sheet!r}," if self.sheet else "")

"""Numbers as people write them."""

import re
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

#: What programs and people put in a hole, in lower case.
MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>", "\\n", "missing")
) | frozenset(("-", "--", "–", "—", "?", ".", "#n/a", "#div/0!", "#value!", "#num!", "#null!"))
_MONEY = "[$€£¥₹]"
_AROUND = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?P<before>{_MONEY} ?)?(?P<inner>[-(])?"
    rf"(?P<digits>[0-9.,][0-9.,' ]*?)(?P<power>[eEdD][-+]?[0-9]+)?"
    rf"(?P<after> ?(?:%|{_MONEY}))?(?P<close>[-)])?"
)
_PLAIN = str.maketrans("−–’\xa0\u202f\u2009０１２３４５６７８９．，－", "--'   0123456789.,-")
#: For each decimal mark. Thousands come in threes, or as in India.
_DIGITS = {
    mark: re.compile(
        rf"([0-9]*|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{2,3}})*[{group}' ][0-9]{{3}})"
        rf"(?:[{mark}]([0-9]*))?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True, slots=True)
class Number:
    """A cell's value if the decimal mark is a point, and if it is a comma; None if it cannot be."""

    point: float | None
    comma: float | None
    #: Signs of money or of per cent.
    before: str = ""
    after: str = ""
    #: It has a leading zero, or more digits than a float keeps.
    is_code: bool = False


def read_number(cell: Any) -> Number | None:
    if isinstance(cell, str):
        return _read(cell)
    is_number = isinstance(cell, int | float) and not isinstance(cell, bool)
    return Number(float(cell), float(cell)) if is_number else None


@lru_cache(2**16)
def _read(text: str) -> Number | None:
    # An apostrophe in front is how spreadsheets keep a cell as text.
    found = _AROUND.fullmatch(text.translate(_PLAIN).strip().removeprefix("'"))
    if not found:
        return None
    signs = "".join(found[part] or "" for part in ("open", "sign", "inner", "close"))
    if signs not in ("", "+", "-", "()"):
        return None
    sign, power, values = "-" * (signs in ("-", "()")), (found["power"] or "e0")[1:], []
    for pattern in _DIGITS.values():
        parts = pattern.fullmatch(found["digits"])
        whole, rest = (re.sub(r"\D", "", parts[1]), parts[2] or "") if parts else ("", "")
        values.append(float(f"{sign}{whole}.{rest}e{power}") if whole or rest else None)
    if values == [None, None]:
        return None
    is_code = bool(re.fullmatch(r"0[0-9]+|[0-9]{16,}", found[0]))
    return Number(values[0], values[1], found["before"] or "", found["after"] or "", is_code)


@dataclass(frozen=True)
class Style:
    """How a column's numbers are written."""

    places: int
    mark: str = "."
    before: str = ""
    after: str = ""

    def text(self, value: float) -> str:
        size = abs(value)
        digits = f"{size:.{self.places}f}" if self.places <= 15 and size < 1e15 else f"{size:.15g}"
        return f"{'-' * (value < 0)}{self.before}{digits.replace('.', self.mark)}{self.after}"


def places_of(value: float) -> int:
    """Decimal places, of the 15 digits that a spreadsheet shows."""
    return max(-int(Decimal(f"{value:.15g}").as_tuple().exponent), 0)

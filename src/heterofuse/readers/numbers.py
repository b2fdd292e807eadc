"""Cells of text as numbers, and names as cells that a spreadsheet will not run."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.blocks.column_types import TRUTH
from heterofuse.errors import DataError

MISSING = {"", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null", "none", "-nan"}
GAPS = {spelling: "nan" for word in MISSING for spelling in (word, word.upper(), word.title())}
NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
# With three digits after it, a mark may separate thousands instead.
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def is_number(text: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return NUMBER.fullmatch(text) is not None


def guard(name: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{name}" if isinstance(name, str) and FORMULA.match(name) else name


def unguard(text: str) -> str:
    """The inverse of :func:`guard`."""
    return text[1:] if text.startswith("'") and FORMULA.match(text[1:]) else text


@dataclass
class NumberReader:
    """Reads rows of cells, and finds out which decimal mark the file uses unless ``decimal`` says.

    ``marks`` holds, for each mark met, the place and text of an example, and whether that example is
    surely a decimal.
    """

    source: str
    separator: str
    decimal: str | None = None
    marks: dict[str, tuple[int, str, bool]] = field(default_factory=dict)

    def read(self, line: int, cells: list[str]) -> tuple[Array, dict[int, str]]:
        """The numbers, with NaN for gaps and for text, and the text by position."""
        joined = "".join(cells)
        settled = self.decimal == "." or self.marks.get(".", (0, "", False))[2] or "." not in joined
        if settled and joined.isascii() and "_" not in joined and not (self.decimal == "," and "." in joined):
            try:
                return np.array([GAPS.get(cell, cell) for cell in cells], float), {}
            except ValueError:
                pass
        values, texts = np.full(len(cells), np.nan), {}
        for position, cell in enumerate(cells):
            text = cell.strip()
            word = text.lower().replace("\u2212", "-")
            if word in TRUTH:
                values[position] = TRUTH[word]
            elif is_number(word):
                values[position] = self._number(line, word)
            elif word not in MISSING:
                texts[position] = text
        return values, texts

    def _number(self, line: int, text: str) -> float:
        mark = "," if "," in text else "." if "." in text else None
        if mark and self.decimal not in (None, mark):
            raise DataError(
                f"{self.source}, line {line}: {text!r} does not have the decimal mark {self.decimal!r}. "
                "Remove thousands separators."
            )
        if mark and not self.marks.get(mark, (0, "", False))[2]:
            sure = not GROUPED.fullmatch(text)
            if sure or mark not in self.marks:
                self.marks[mark] = line, text, sure
        return float(text.replace(",", "."))

    def finish(self) -> None:
        """Refuse a file whose numbers can be read in two ways."""
        if len(self.marks) == 2:
            (line, text, _), (other_line, other, _) = self.marks.values()
            raise DataError(
                f"{self.source} mixes decimal marks: {text!r} on line {line} and {other!r} on line {other_line}. "
                "Use one mark, and no thousands separators."
            )
        for mark, (line, text, sure) in self.marks.items():
            if not sure and self.decimal is None and (mark == "," or self.separator == ";"):
                raise DataError(
                    f"{self.source}, line {line}: "
                    f"{text!r} is ambiguous, since {mark!r} may be a decimal mark or separate "
                    f"thousands. Remove thousands separators, or pass decimal={mark!r} (--decimal {mark})."
                )

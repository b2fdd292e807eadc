"""The ways in which people and programs write that a value is missing."""

from __future__ import annotations

import re

import pandas as pd

MISSING = {"", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null", "none", "-nan"}
# Never a level of a label.
NO_LABEL = re.compile(
    r"\[(not [a-z ]+|unknown|pending|discrepancy|completed)\]|not[ _](available|reported|collected|provided|recorded)"
    r"|n\.a\.?|nat|'--|#(value!|num!|div/0!|null!)"
)
# These may be a level of a label, so they are missing only among numbers.
NO_NUMBER = re.compile(r"[-–—]{1,3}|[.?]|missing|unknown|unk|filtered|not[ _](applicable|done|measured|assessed)")


def is_no_label(text: str) -> bool:
    """Whether a text is missing wherever it stands. ``NAT`` in capitals is a tissue."""
    return text != "NAT" and NO_LABEL.fullmatch(text.lower()) is not None


def is_no_number(text: str) -> bool:
    """Whether a text is missing among numbers."""
    return text.lower() in MISSING or is_no_label(text) or NO_NUMBER.fullmatch(text.lower()) is not None


def with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """Labels or covariates with the words for missing as gaps. A column that only they made text becomes numbers."""
    frame = frame.copy(deep=False)
    for position, (_, column) in enumerate(list(frame.items())):
        if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        words = [value for value in column.dropna().unique() if isinstance(value, str) and is_no_number(value.strip())]
        if words:
            rest = column.mask(column.isin(words))
            numbers = pd.to_numeric(rest, errors="coerce")
            labels = column.mask(column.isin([word for word in words if is_no_label(word.strip())]))
            frame.isetitem(position, numbers if 0 < numbers.count() == rest.count() else labels)
    return frame

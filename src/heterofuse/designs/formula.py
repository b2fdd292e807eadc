"""A formula such as ``diet * genotype``, and the columns of its terms. Nothing in a formula is evaluated."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.ids import label, natural_order
from heterofuse.errors import DataError

Term = tuple[str, ...]
TOKEN = re.compile(r"\s*(C\([^()]+\)|`[^`]+`|[+*:()]|[^-+*:()~/^|`\s]+)")
GRAMMAR = (
    "Join the design's columns by +, * and :, put odd names in `backticks`, and write C(dose) for numbered levels."
)


def parse(formula: str) -> tuple[list[Term], set[str]]:
    """The terms, main effects first, and the variables that are said to be factors."""
    text = formula.strip().removeprefix("~") if isinstance(formula, str) else ""
    tokens, factors = TOKEN.findall(text), set()

    def refuse() -> DataError:
        return DataError(f"The formula {formula!r} cannot be read. {GRAMMAR}")

    def crossed(first: list[Term], second: list[Term]) -> list[Term]:
        return [tuple(dict.fromkeys(a + b)) for a, b in product(first, second)]

    def expression(level: int = 0) -> list[Term]:
        if level == 3:
            return atom()
        terms, sign = expression(level + 1), "+*:"[level]
        while tokens[:1] == [sign]:
            tokens.pop(0)
            other = expression(level + 1)
            terms = (terms + other) * (sign != ":") + crossed(terms, other) * (sign != "+")
        return terms

    def atom() -> list[Term]:
        if not tokens or (token := tokens.pop(0)) in "+*:)":
            raise refuse()
        if token == "(":
            terms = expression()
            if not tokens or tokens.pop(0) != ")":
                raise refuse()
            return terms
        name = token[2:-1].strip().strip("`") if token.startswith("C(") else token.strip("`")
        factors.update([name] * token.startswith("C("))
        return [(name,)]

    terms = expression() if not TOKEN.sub("", text).strip() else []
    if tokens or not terms:
        raise refuse()
    return sorted(
        {frozenset(term): term for term in reversed(terms)}.values(), key=lambda term: (len(term), terms.index(term))
    ), factors


@dataclass(frozen=True)
class Coding:
    """``levels`` has each variable's levels, or None if it is a number; ``centres`` are those numbers' means."""

    terms: list[Term]
    levels: Mapping[str, list[str] | None]
    centres: Mapping[str, float]

    @classmethod
    def of(cls, formula: str, design: pd.DataFrame) -> Coding:
        """For a design whose rows are the samples."""
        terms, factors = parse(formula)
        levels: dict[str, list[str] | None] = {}
        for name in dict.fromkeys(name for term in terms for name in term):
            column = column_of(design, name)
            if column.nunique() < 2:
                raise DataError(f"The design's {name!r} is the same for every sample. Leave it out of the formula.")
            seen = list(set(map(_level, column)))
            levels[name] = (
                None if column.dtype.kind in "iuf" and name not in factors else [seen[at] for at in natural_order(seen)]
            )
        return cls(terms, levels, {name: float(design[name].mean()) for name, own in levels.items() if own is None})

    def columns(self, design: pd.DataFrame) -> dict[str, Array]:
        """Each term's columns. A factor's are contrasts that sum to zero over its levels."""
        own = {name: self._contrasts(name, column_of(design, name)) for name in self.levels}

        def interaction(first: Array, second: Array) -> Array:
            return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)

        return {":".join(term): reduce(interaction, (own[name] for name in term)) for term in self.terms}

    def _contrasts(self, name: str, column: pd.Series) -> Array:
        if (levels := self.levels[name]) is None:
            return column.to_numpy(float)[:, None] - self.centres[name]
        codes = pd.Index(levels).get_indexer(pd.Index(list(map(_level, column))))
        if (codes < 0).any():
            raise DataError(
                f"The design's {name!r} has the level {label(column[codes < 0].iloc[0])}, and the fit knows {levels}."
            )
        return np.vstack([np.eye(len(levels) - 1), -np.ones(len(levels) - 1)])[codes]


def _level(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def column_of(design: pd.DataFrame, name: str) -> pd.Series:
    """A column of the design, which must be there and have no gap."""
    if name not in design:
        close = get_close_matches(name, [str(own) for own in design], 3, 0.3)
        raise DataError(f"The design has no column {name!r}. The closest are {close}.")
    if (gaps := design[name].isna()).any():
        raise DataError(
            f"The design has no {name!r} for sample {label(design.index[gaps][0])}. Fill it in, or drop the sample."
        )
    return design[name]


def span(*columns: Array, beyond: Array | None = None) -> Array:
    """An orthonormal basis of these columns, outside the span of the orthonormal ``beyond``."""
    matrix = np.hstack(columns)
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if beyond is not None:
        matrix = matrix - beyond @ (beyond.T @ matrix)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > 1e-8]

"""Categories with no order."""

from __future__ import annotations

from dataclasses import dataclass

from heterofuse.families.bernoulli import Bernoulli


@dataclass(frozen=True)
class Categorical(Bernoulli):
    """A choice among a feature's categories, as a chain of yes-or-no choices with the logit link.

    From the commonest category on, each has a column: is it this one, given that it is none before? The product of
    those is the multinomial likelihood. A fit makes the columns, and ``predict`` and ``impute`` put them together.

    Examples
    --------
    >>> import pandas as pd
    >>> import heterofuse as hf
    >>> table = pd.DataFrame({"eyes": list("aabbcc") * 5, "hair": list("xxyyzz") * 5})
    >>> list(hf.PESCA(hf.Categorical(), lam=5).fit(table).predict(kind="probability")["X"]["eyes"])
    ['a', 'b', 'c']
    """

    name = "categorical"
    takes_categories = "all"

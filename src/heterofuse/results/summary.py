"""A fit in two small tables, as text and as HTML."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heterofuse._utils.html import render
from heterofuse.results.result import FitResult

KINDS = ("global", "local", "distinct")
NOTEBOOK_ROWS = 12


def component_kinds(structure: pd.DataFrame) -> pd.Series:
    """Whether each component is global (in every block), local (in some) or distinct (in one)."""
    counts = structure.sum().to_numpy()
    return pd.Series(
        np.select([counts == len(structure), counts == 1], ["global", "distinct"], "local"), structure.columns
    )


@dataclass(frozen=True, repr=False)
class Summary:
    """``blocks`` describes the data and each block's fit; ``components`` names each component's blocks."""

    title: str
    blocks: pd.DataFrame
    components: pd.DataFrame
    shares: pd.DataFrame
    notes: list[str]

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The two tables with their numbers written out."""
        blocks = self.blocks.assign(
            family=self.blocks["family"] + np.where(self.blocks["detected"], " (detected)", ""),
            missing=self.blocks["missing"].map("{:.0%}".format),
            lam=self.blocks["lam"].map("{:.3g}".format),
            explained=self.blocks["explained"].map("{:.1%}".format),
        ).drop(columns="detected")
        shares = self.shares.map(lambda share: "·" if np.isnan(share) else f"{share:.1%}")
        return blocks.rename_axis(None), pd.concat([self.components, shares], axis=1).rename_axis(None)

    def __repr__(self) -> str:
        return self.text()

    def text(self, notes: bool = True, most: int | None = None) -> str:
        """The summary as plain text, with or without the fit's warnings, and with up to ``most`` components."""
        blocks, components = self.tables()
        with pd.option_context("display.max_colwidth", None):
            parts = [
                self.title,
                blocks.to_string(),
                components.iloc[:most].to_string() if len(components) else "No component.",
            ]
        if most is not None and len(components) > most:
            parts[-1] += f"\n… and {len(components) - most} weaker components."
        return "\n\n".join(parts + [f"Note: {note}" for note in self.notes if notes])

    def _repr_html_(self) -> str:
        blocks, components = self.tables()
        values = {"title": self.title, "blocks": blocks, "components": components, "notes": self.notes}
        return render("results", "summary.html", shown=NOTEBOOK_ROWS, **values)


def summarise(estimator: str, fit: FitResult) -> Summary:
    """The summary of a fit."""
    names = list(fit.blocks)
    structure = pd.DataFrame(fit.structure, names, fit.components)
    blocks = pd.DataFrame(
        {
            "family": [
                str(block.family) + ", size factors" * (block.size_factors != "none") for block in fit.blocks.values()
            ],
            "detected": [block.detected for block in fit.blocks.values()],
            "samples": fit.alignment.present.sum(axis=0),
            "features": [len(fit.alignment.columns[name]) for name in names],
            "missing": [block.missing for block in fit.blocks.values()],
            "lam": [block.lam for block in fit.blocks.values()],
            "components": structure.sum(axis=1),
            "explained": [block.total_explained for block in fit.blocks.values()],
        },
        pd.Index(names, name="block"),
    )
    kinds = component_kinds(structure)
    members = [", ".join(structure.index[structure[component]]) for component in structure]
    shares = pd.DataFrame(fit.explained, names, fit.components)
    counts = ", ".join(f"{(kinds == kind).sum()} {kind}" for kind in KINDS)
    title = f"{estimator} on {len(fit.alignment.order)} samples: {len(kinds)} component{'s' * (len(kinds) != 1)}"
    title += f" ({counts})" * (len(names) > 1 and len(kinds) > 0)
    return Summary(
        title,
        blocks,
        pd.DataFrame({"kind": kinds, "blocks": members}),
        shares.where(structure).T,
        fit.data_notes + fit.notes,
    )

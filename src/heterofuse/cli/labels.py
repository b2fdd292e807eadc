"""The labels that colour a report."""

from __future__ import annotations

import pandas as pd

from heterofuse.analysis.associations import aligned_metadata
from heterofuse.export.report import check_colour


def checked_labels(labels: pd.DataFrame | None, color: str | None, samples: pd.Index) -> pd.DataFrame | None:
    """The labels of these samples, checked before any long work."""
    check_colour(labels, color)
    return None if labels is None else aligned_metadata(labels, samples).rename_axis("sample")

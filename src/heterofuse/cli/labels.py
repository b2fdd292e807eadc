"""The labels that colour a report."""

from __future__ import annotations

import argparse

import pandas as pd

from heterofuse.analysis.associations import aligned_metadata
from heterofuse.export.report import check_colour
from heterofuse.readers.dispatch import read_table


def read_labels(arguments: argparse.Namespace, fallback: pd.DataFrame | None, samples: pd.Index) -> pd.DataFrame | None:
    """The labels of ``--labels``, or else ``fallback``, checked before any long work."""
    dialect = {key: getattr(arguments, key, None) for key in ("encoding", "separator", "decimal")}
    labels = read_table(arguments.labels, **dialect) if arguments.labels else fallback
    check_colour(labels, arguments.color)
    return None if labels is None else aligned_metadata(labels, samples).rename_axis("sample")

"""The files that the commands write."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from heterofuse._utils.paths import atomic_path, safe_names
from heterofuse.estimators.base import Model
from heterofuse.readers.numbers import guard

FIT = "fit.nc"
REPORT = "report.html"
LABELS = "report_labels.csv"
ASSOCIATIONS = "associations.csv"
MOFA_FILE = "mofa.hdf5"
POSTERIOR_FILES = {
    "posterior": "posterior.nc",
    "scores": "score_intervals.csv",
    "loadings": "loading_intervals.csv",
    "variance_explained": "variance_explained_intervals.csv",
    "missing": "missing_intervals.csv",
}
Stage = Callable[[str], Path]


@contextmanager
def staged(folder: Path, outdated: Iterable[Path] = ()) -> Iterator[Stage]:
    """Hands out scratch paths for files in ``folder``. None replaces its file until all have been written.

    The ``outdated`` files are then removed, unless they were written anew.
    """
    make_folder(folder)
    written = set()
    with ExitStack() as stack:

        def stage(name: str) -> Path:
            written.add(folder / name)
            return stack.enter_context(atomic_path(folder / name))

        yield stage
    for path in set(outdated) - written:
        path.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    """Create the output folder."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; --out needs a folder.")
    folder.mkdir(parents=True, exist_ok=True)


def write_csv(frame: pd.DataFrame, path: Path, *, index: bool = True) -> None:
    """Write a table in which no name can run as a spreadsheet formula."""
    safe = frame.rename(index=guard, columns=guard).rename_axis(index=guard(frame.index.name), columns=None)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(guard))
    safe.to_csv(path, index=index, encoding="utf-8", lineterminator="\r\n")


def fit_tables(model: Model) -> dict[str, pd.DataFrame]:
    """The CSV files of a fit, by name."""
    tables = {"scores.csv": model.scores_.rename_axis("sample"), "variance_explained.csv": model.variance_explained_}
    if not model.score_support_.all(axis=None):
        tables["score_support.csv"] = model.score_support_.rename_axis("sample")
    if model.covariate_variance_explained_.shape[1]:
        tables["covariate_variance_explained.csv"] = model.covariate_variance_explained_
    for name, stem in safe_names(model.loadings_).items():
        tables[f"loadings_{stem}.csv"] = model.loadings_[name].rename_axis("feature")
    return tables

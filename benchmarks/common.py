"""What the benchmarks share."""

import os
import platform
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import heterofuse as hf

DATA = Path(os.environ.get("HETEROFUSE_DATA", Path(__file__).parents[2] / "shared" / "data"))

warnings.simplefilter("ignore", hf.HeterofuseWarning)


def read_set(name):
    """The blocks of one public data set."""
    paths = sorted((DATA / name).glob("*.csv.gz"))
    if not paths:
        sys.exit(f"There is no data in {DATA / name}. Set HETEROFUSE_DATA to the folder of the data sets.")
    return hf.read_blocks(paths)


def timed(function, *arguments, **options):
    """The result of a call, and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def show(title, table):
    """Print a frame as a Markdown table."""
    table = table.reset_index() if any(table.index.names) else table

    def cell(value):
        if pd.isna(value):
            return ""
        return (
            f"{value:.{0 if abs(value) >= 1000 else 3}{'f' if abs(value) >= 1000 else 'g'}}"
            if isinstance(value, float)
            else str(value)
        )

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    print(f"\n### {title}\n", *("| " + " | ".join(map(cell, row)) + " |" for row in rows), sep="\n", flush=True)


def conclude(checks):
    """Print each target with whether it was met, and exit with 1 if one was not."""
    print()
    for target, met in checks.items():
        print(f"{'met   ' if met else 'MISSED'} {target}")
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "default")
    print(
        f"\n{platform.machine()}, {os.cpu_count()} cores, BLAS threads: {threads}, Python {platform.python_version()}"
    )
    sys.exit(not all(checks.values()))

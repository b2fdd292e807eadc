"""What the benchmarks share."""

import contextlib
import os
import platform
import resource
import sys
import threading
import time
import warnings
from pathlib import Path

import pandas as pd
import psutil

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


class PeakMemory(threading.Thread):
    """The most resident memory that this process and its children hold together, within a ``with`` block."""

    def __enter__(self):
        self.bytes, self.done = 0, threading.Event()
        self.start()
        return self

    def run(self):
        own = psutil.Process()
        while not self.done.wait(0.25):
            with contextlib.suppress(psutil.NoSuchProcess):
                self.bytes = max(self.bytes, sum(each.memory_info().rss for each in [own, *own.children(True)]))

    def __exit__(self, *_):
        self.done.set()
        self.join()
        self.sampled = self.bytes  # without what this process held before the block
        self.bytes = max(self.bytes, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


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

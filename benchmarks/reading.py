"""The time to read a plain table with missing cells, beside pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import heterofuse as hf
from common import conclude, show, timed

rng, rows = np.random.default_rng(0), []
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "table.csv"
    for shape in ((200, 10_000), (2000, 1000), (40_000, 20)):
        table = pd.DataFrame(rng.normal(size=shape).round(4)).add_prefix("s", axis=0).add_prefix("f")
        table.mask(rng.random(shape) < 0.1).to_csv(path)
        ours, theirs = (min(timed(read, path)[1] for _ in range(3)) for read in (hf.read_blocks, pd.read_csv))
        rows.append({"rows": shape[0], "columns": shape[1], "seconds": ours, "over pandas": ours / theirs})
show("Reading", table := pd.DataFrame(rows))
conclude({"within twice the time of pandas": table["over pandas"].max() <= 2})

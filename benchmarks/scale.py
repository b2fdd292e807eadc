"""Time and memory on large input, beside sparse PCA and beside an earlier release. Each case gets a new process."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from runpy import run_path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.decomposition import PCA

import heterofuse as hf
from common import DATA, PeakMemory, conclude, show, timed

PIECE = 50_000  # cells that are simulated at a time for the Zarr store


def simulate(cells, genes):
    """The generator that lies beside the public data: sparse RNA and 30 proteins, with their true scores."""
    return run_path(str(DATA.parent / "single_cell.py"))["simulate"](cells, genes)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def recovered(scores, truth):
    """The share of the true scores' variance that these span."""
    truth = truth - truth.mean(axis=0)
    return float(np.sum((np.linalg.qr(scores - scores.mean(axis=0))[0].T @ truth) ** 2) / np.sum(truth**2))


def sparse_pca(counts):
    logged = sparse.diags_array(1e4 / np.maximum(counts.sum(axis=1), 1), dtype="f4") @ counts
    np.log1p(logged.data, out=logged.data)
    return timed(PCA(50, svd_solver="arpack").fit_transform, logged)


def single_cells(cells, genes):
    blocks, truth = simulate(cells, genes)
    model, seconds = timed(hf.PESCA(progress=False).fit, blocks)
    peak, (pca, pca_seconds) = peak_gigabytes(), sparse_pca(blocks["rna"])
    return {
        "seconds": seconds,
        "PCA, seconds": pca_seconds,
        "over PCA": seconds / pca_seconds,
        "peak, GB": peak,
        "components": model.n_components_,
        "recovered": recovered(model.scores_.to_numpy(), truth),
        "PCA, recovered": recovered(pca, truth),
    }


def dense_counts(n_samples, n_features):
    rng, values = np.random.default_rng(0), np.empty((n_samples, n_features))
    loadings, offsets = rng.normal(0, 0.15, (10, n_features)), rng.normal(1, 1, n_features)
    for first in range(0, n_samples, 50):
        values[first : first + 50] = hf.NegativeBinomial(0.2).draw(offsets + rng.normal(size=(50, 10)) @ loadings, rng)
    model, seconds = timed(hf.PESCA(progress=False).fit, values)
    return {"seconds": seconds, "peak, GB": peak_gigabytes(), "components": model.n_components_}


def one_pass(cells, genes):
    """A negative binomial pass on one thread, beside three matrix products and one exponential for each cell."""
    from heterofuse.chunks.dataset import Dataset, chunk_rows
    from heterofuse.chunks.threads import using_threads
    from heterofuse.solver.problem import Factors, Problem
    from heterofuse.solver.step import Metric, evaluate

    rng, data = np.random.default_rng(0), Dataset.from_arrays([simulate(cells, genes)[0]["rna"]])
    problem = Problem.plain(data.standardised([None], [None], np.float32), [hf.NegativeBinomial(0.25)])
    left, right = rng.normal(0, 0.5, (cells, 13)).astype("f4"), rng.normal(0, 0.5, (13, genes)).astype("f4")
    point = Factors(right[:1].T, left[:, 1:].astype(float), right[1:].T).astype(np.float32)

    def floor():
        for rows in np.array_split(left, cells // chunk_rows(genes)):
            theta = rows @ right
            np.exp(theta, out=theta)
            theta @ right.T, rows.T @ theta

    with using_threads(1):
        ours = min(timed(evaluate, problem, point, Metric(np.ones(genes, "f4")))[1] for _ in range(4))
        least = min(timed(floor)[1] for _ in range(3))
    return {"pass, ms": 1000 * ours, "floor, ms": 1000 * least, "ratio": ours / least}


def local_cluster():
    from distributed import LocalCluster

    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def from_zarr(cells, genes):
    import zarr
    from distributed import Client

    blocks, truth = simulate(cells, genes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rna.zarr"
        store = zarr.create_array(path, shape=(cells, genes), chunks=(4000, genes), dtype="u2")
        for first in range(0, cells, PIECE):
            store[first : first + PIECE] = blocks["rna"][first : first + PIECE].astype("u2").toarray()
        del blocks
        with local_cluster() as cluster, Client(cluster), PeakMemory() as peak:
            model, seconds = timed(hf.PESCA(progress=False).fit, hf.read_blocks(path))
    figures = {"seconds": seconds, "peak of all processes, GB": peak.sampled / 1e9, "components": model.n_components_}
    return figures | {"recovered": recovered(model.scores_.to_numpy(), truth)}


def traffic(n_samples, n_features):
    import dask.array
    import psutil
    from distributed import Client

    from heterofuse.solver.descent import solve

    data, moved = dask.array.random.default_rng(0).normal(size=(n_samples, n_features), chunks=(n_samples // 4, -1)), []
    with local_cluster() as cluster, Client(cluster):
        fit = (
            hf.GSCA("gaussian", penalty=None, n_components=10, max_iter=1, scale=None, dispersion=1.0).fit(data).result_
        )
        problem = fit.problem(np.float32)
        for count in (1, 2, 12):
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            solve(problem, fit.prior, fit.point(), max_iter=count, tol=0)
            moved.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before)
    return {"data, MB": data.nbytes / 1e6, "MB moved an iteration": (moved[2] - moved[1]) / 10 / 1e6}


def in_new_process(function, *sizes, source=None):
    rows, environment = [], os.environ | ({"PYTHONPATH": str(source)} if source else {})
    for size in sizes:
        output = subprocess.check_output(
            [sys.executable, __file__, "--case", function.__name__, *map(str, size)], env=environment
        )
        rows.append(dict(zip(("samples", "features"), size, strict=True)) | json.loads(output.splitlines()[-1]))
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["cells", "dense", "pass", "million", "traffic"])
    parser.add_argument("--beside", type=Path, metavar="SRC", help="the src folder of the release to compare with")
    parser.add_argument("--case", nargs=3, help=argparse.SUPPRESS)
    arguments, checks = parser.parse_args(), {}
    if arguments.case:
        function, *sizes = arguments.case
        return print(json.dumps(globals()[function](*map(int, sizes))))
    if "cells" in arguments.only:
        show("Single cells", table := in_new_process(single_cells, (20_000, 2000), (10_000, 5000), (100_000, 5000)))
        checks["at most 20 times sparse PCA"] = table["over PCA"].max() <= 20
        checks["under 2 GB"] = table["peak, GB"].max() < 2
        checks["0.85 recovered, and more than PCA"] = (table["recovered"] >= table["PCA, recovered"].clip(0.85)).all()
        growth = (table.iloc[2] / table.iloc[1])[["seconds", "peak, GB"]]
        checks["ten times the cells take at most 12 times the time and memory"] = growth.max() <= 12
    if "dense" in arguments.only:
        sources = {"this": None} | ({"release": arguments.beside} if arguments.beside else {})
        runs = {name: in_new_process(dense_counts, (1000, 50_000), source=source) for name, source in sources.items()}
        show("Dense counts", table := pd.concat(runs, names=["version", None]).droplevel(1))
        if arguments.beside:
            checks["dense counts 5 times faster"] = table.loc["release", "seconds"] >= 5 * table.loc["this", "seconds"]
    if "pass" in arguments.only:
        show("One pass, with 12 components", in_new_process(one_pass, (20_000, 2000)))
    if "million" in arguments.only:
        show("From Zarr, on two workers", in_new_process(from_zarr, (1_000_000, 2000)))
    if "traffic" in arguments.only:
        show("Traffic on loopback, two workers", in_new_process(traffic, (2000, 2000), (20_000, 2000), (2000, 20_000)))
    return conclude(checks)


if __name__ == "__main__":
    main()

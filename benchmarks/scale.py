"""Memory and time on large input, their growth with size, and the traffic under Dask. Each case gets a new process."""

import argparse
import json
import resource
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
from scipy import sparse

import heterofuse as hf
from common import conclude, show, timed
from heterofuse.solver.descent import solve

ITERATIONS = 16
ROUNDS = 3


def sparse_counts(n_samples, n_features, rank=10):
    """Poisson counts of which 2% are not zero, made a few rows at a time."""
    rng = np.random.default_rng(0)
    loadings, offsets = rng.normal(0, 0.3, (rank, n_features)), rng.normal(-4.8, 1, n_features)
    rows = (rng.poisson(np.exp(offsets + rng.normal(size=(500, rank)) @ loadings)) for _ in range(n_samples // 500))
    return sparse.vstack([sparse.csr_array(some.astype(np.int32)) for some in rows], format="csr")


def dense_values(n_samples, n_features, rank=10):
    rng = np.random.default_rng(0)
    loadings, values = rng.normal(0, 0.3, (rank, n_features)), np.empty((n_samples, n_features))
    for first in range(0, n_samples, 50):
        values[first : first + 50] = rng.normal(size=(50, rank)) @ loadings + rng.normal(size=(50, n_features))
    return values


def dense_ones(n_samples, n_features):
    """Half of the cells are 1, which makes the largest stratified split."""
    values = dense_values(n_samples, n_features)
    return np.greater(values, 0, out=values)


INPUTS = {"sparse": sparse_counts, "dense": dense_values, "dense binary": dense_ones}


def whole_fit(kind, n_samples, n_features):
    data = INPUTS[kind](n_samples, n_features)
    model, seconds = timed(hf.PESCA(n_components=10 if kind == "sparse" else None).fit, data)
    size = data.data.nbytes + data.indices.nbytes if kind == "sparse" else data.nbytes
    return {
        "filled": (data.nnz if kind == "sparse" else data.size) / n_samples / n_features,
        "input, GB": size / 1e9,
        "peak, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "seconds": seconds,
        "components": model.n_components_,
        "converged": model.converged_,
    }


def unpenalised_fit(data, family):
    model = hf.GSCA(family, penalty=None, n_components=10, max_iter=1, scale=None, dispersion=1.0).fit(data)
    target = model._target("selected", False, None)
    return model.result_.problem(np.float32), target.prior, target.point


def iterations(kind, n_samples, n_features):
    data = INPUTS[kind](n_samples, n_features)
    tracemalloc.start()
    arguments = unpenalised_fit(data, "poisson" if kind == "sparse" else "gaussian")
    solve(*arguments, max_iter=1, tol=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Enough iterations to include their share of rejected steps and of measurements of the curvature.
    seconds = timed(solve, *arguments, max_iter=ITERATIONS, tol=0)[1] / ITERATIONS
    return {"ms an iteration": 1000 * seconds, "MB beyond the input": peak / 1e6}


def traffic(kind, n_samples, n_features):
    import dask.array
    import psutil
    from distributed import Client, LocalCluster

    data = dask.array.random.default_rng(0).normal(size=(n_samples, n_features), chunks=(n_samples // 4, -1))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        arguments, moved = unpenalised_fit(data, "gaussian"), []
        for count in (1, 2, 12):
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            solve(*arguments, max_iter=count, tol=0)
            moved.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before)
    factors = 4 * 11 * (n_samples + n_features)
    return {
        "data, MB": data.nbytes / 1e6,
        "factors, MB": factors / 1e6,
        "MB moved an iteration": (moved[2] - moved[1]) / 10 / 1e6,
    }


def in_new_process(function, kind, sizes):
    rows = []
    for n_samples, n_features in sizes:
        output = subprocess.check_output(
            [sys.executable, __file__, "--case", function, kind, str(n_samples), str(n_features)]
        )
        rows.append({"input": kind, "samples": n_samples, "features": n_features} | json.loads(output.splitlines()[-1]))
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["sparse", "dense", "growth", "dask"])
    parser.add_argument("--case", nargs=4, help=argparse.SUPPRESS)
    arguments, checks = parser.parse_args(), {}
    if arguments.case:
        function, kind, *sizes = arguments.case
        return print(json.dumps(globals()[function](kind, *map(int, sizes))))
    if "sparse" in arguments.only:
        show("Sparse counts, with selection", table := in_new_process("whole_fit", "sparse", [(100_000, 5000)]))
        checks["sparse counts within 2 GB"] = table["peak, GB"].max() < 2
    if "dense" in arguments.only:
        table = pd.concat(in_new_process("whole_fit", kind, [(1000, 50_000)]) for kind in ("dense", "dense binary"))
        show("Dense values, with selection", table)
        checks["dense values within three times their size"] = (table["peak, GB"] < 3 * table["input, GB"]).all()
    sizes = [(2000, 2000), (20_000, 2000), (2000, 20_000)]
    for kind in ("dense", "sparse") if "growth" in arguments.only else ():
        # The sizes take turns and each keeps its best time, so that a busy moment falls on none of them alone.
        rounds = in_new_process("iterations", kind, sizes * ROUNDS)
        table = rounds.groupby(["input", "samples", "features"], sort=False, as_index=False).min()
        ratios = (table.iloc[:, 3:] / table.iloc[0, 3:].astype(float)).set_axis(["time ratio", "memory ratio"], axis=1)
        show(f"Growth, {kind}", table.join(ratios))
        checks[f"{kind} time and memory grow at most twelve-fold"] = ratios.max(axis=None) <= 12
    if "dask" in arguments.only:
        show("Traffic on loopback, two workers", in_new_process("traffic", "dask", sizes))
    return conclude(checks)


if __name__ == "__main__":
    main()

"""heterofuse with default settings against mofapy2: held-out accuracy, speed, and the cost of an iteration."""

import argparse
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import heterofuse as hf
from common import DATA, conclude, read_set, show, timed
from heterofuse.solver.descent import Descent
from heterofuse.solver.step import polar

SETS = {  # the order of the blocks fixes the split
    "cll": ["drugs", "methylation", "mrna", "mutations"],
    "gdsc": ["drug_ic50", "cna", "methylation", "mutations"],
    "gdsc_song_cna": ["cna"],
    "kim_microbiome": ["metabolites", "genera"],
    "citeseq_cbmc": ["rna", "adt"],
}
COUNTS = ("kim_microbiome", "citeseq_cbmc")
FIRST_CALL = """
import sys, time
began = time.perf_counter()
import heterofuse as hf
imported = time.perf_counter() - began
job = sys.argv[1]
blocks = hf.read_blocks(sys.argv[2:]) if job == "CLL" else hf.simulate_pesca(3, job).blocks
began = time.perf_counter()
hf.PESCA().fit(blocks)
print(imported, time.perf_counter() - began)
"""


def losses(blocks, method, seed):
    table = hf.compare(blocks, {"method": method}, random_state=seed, progress=False)
    if (table["status"] == "failed").any():
        sys.exit(table["message"].iloc[0])
    return dict(zip(table["block"], table["loss"], strict=True))


def best_of_mofa(name, blocks, seed, cache):
    """Each block's best over 15 and 30 factors and both likelihoods. The slow Poisson one runs on seed 0 only."""
    runs = []
    for likelihood in ["gaussian", "native"][: 1 if seed and name in COUNTS else 2]:
        for factors in (15, 30):
            path = cache / f"{name}-{seed}-{likelihood}-{factors}.json"
            if not path.exists():
                path.write_text(json.dumps(losses(blocks, hf.MOFA(factors, likelihood), seed)))
            runs.append(json.loads(path.read_text()))
    return pd.DataFrame(runs).min()


def accuracy(seeds, cache):
    cache.mkdir(parents=True, exist_ok=True)
    rows = []
    for name, order in SETS.items():
        blocks = read_set(name)
        blocks = {block: blocks[block] for block in order}
        for seed in seeds:
            ours, theirs = losses(blocks, hf.PESCA(), seed), best_of_mofa(name, blocks, seed, cache)
            rows += [{"set": name, "block": b, "seed": seed, "ours": ours[b], "mofapy2": theirs[b]} for b in order]
    results = pd.DataFrame(rows).eval("ratio = ours / mofapy2")
    table = results.query("seed == @seeds[0]").set_index(["set", "block"])[["ours", "mofapy2"]]
    ratios = (
        results.pivot(index=["set", "block"], columns="seed", values="ratio")
        .loc[table.index]
        .add_prefix("ratio, seed ")
    )
    table = table.join(ratios)
    table.loc[("mean", ""), ratios.columns] = ratios.mean()
    show(f"Held-out loss at seed {seeds[0]}, and ours over mofapy2's best", table)
    return {
        "mean ratio at most 0.98": (ratios.mean() <= 0.98).all(),
        "no block above 1.05": ratios.max(axis=None) <= 1.05,
    }


def speed():
    rows = []
    for job in ("G-G-G", "G-B-B", "B-B-B", "CLL"):
        blocks = read_set("cll") if job == "CLL" else hf.simulate_pesca(3, job).blocks
        ours = np.median([timed(hf.PESCA().fit, blocks)[1] for _ in range(3)])
        theirs = hf.MOFA(30).fit(blocks).training_seconds_
        command = [sys.executable, "-c", FIRST_CALL, job, *sorted((DATA / "cll").glob("*.csv.gz"))]
        imported, first = map(float, subprocess.check_output(command).split())
        rows.append(
            {
                "job": job,
                "ours, s": ours,
                "first call, s": first,
                "import, s": imported,
                "mofapy2, s": theirs,
                "times faster": theirs / ours,
            }
        )
    table = pd.DataFrame(rows)
    show("The whole default fit against one mofapy2 fit of 30 factors", table)
    return {"3 times faster on every job": (table["times faster"] >= 3).all()}


def seconds_an_iteration(problem, prior, start, count):
    """The mean of the first iterations, with their rotations, retries and measurements of curvature."""
    descent = Descent(problem, prior, start, accelerate=True)
    return timed(lambda: [descent.iterate(number + 1) for number in range(count)])[1] / count


def iteration():
    rows = []
    for job, limit in (("G-G-G", 3), ("B-B-B", 6)):
        model = hf.PESCA().fit(hf.simulate_pesca(3, job, n_samples=200).blocks)
        target = model._target("selected", False, None)
        problem, prior = model.result_.problem(np.float32), target.prior
        # From poor scores, so that every iteration has real work to do.
        noise = np.random.default_rng(0).normal(0, 0.15, target.point.scores.shape)
        start = replace(target.point, scores=polar(target.point.scores + noise - noise.mean(axis=0))[0])
        each = min(seconds_an_iteration(problem, prior, start, 8) for _ in range(20))
        scores, loadings = np.float32(start.scores), np.float32(start.loadings)

        def products(scores=scores, loadings=loadings):
            theta = scores @ loadings.T
            return theta @ loadings, theta.T @ scores

        bare = min(timed(products)[1] for _ in range(100))
        rows.append(
            {
                "blocks": job,
                "iteration, ms": 1000 * each,
                "three products, ms": 1000 * bare,
                "multiple": each / bare,
                "limit": limit,
            }
        )
    table = pd.DataFrame(rows)
    show("One iteration at 200 × 1,600 with 21 components, against A·Bᵀ, G·B and Gᵀ·A in float32", table)
    return {"an iteration within its multiple of the bare products": (table["multiple"] < table["limit"]).all()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["accuracy", "speed", "iteration"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--cache", type=Path, default=Path("results/mofapy2"), help="where mofapy2's losses are kept")
    arguments = parser.parse_args()
    parts = {"accuracy": lambda: accuracy(arguments.seeds, arguments.cache), "speed": speed, "iteration": iteration}
    conclude({target: met for name in arguments.only or parts for target, met in parts[name]().items()})


if __name__ == "__main__":
    main()

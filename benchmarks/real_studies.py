"""What is shared, and what is missing, with default settings: on real studies, whole and cut down."""

import argparse
import json
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from studies import by_ridge, further_study, public_studies, shuffled, without_block

import heterofuse as hf
from common import conclude, show
from heterofuse.comparison.holdout import hold_out, relative_loss
from heterofuse.families import FAMILIES

MIXES = ("GGG", "GGB", "GBB", "BBB")


def fit(blocks):
    warnings.simplefilter("ignore", hf.HeterofuseWarning)  # in this worker too
    return hf.PESCA(progress=False).fit(blocks)


def table_of(work, cases, jobs):
    return pd.DataFrame([row for rows in Parallel(jobs)(delayed(work)(*case) for case in cases) for row in rows])


def losses(predicted, train, test, study):
    return {
        name: relative_loss(predicted[name], train[name], test[name], FAMILIES[study.families[name]]()) for name in test
    }


def confirmed(study):
    model = fit(study.blocks)
    pairs = model.block_sharing_["p_value"]
    figures = {"components": model.n_components_, "confirmed": model.shared_.any().sum()}
    return [
        {"study": study.name, "group": study.group, **figures, "related": (pairs <= 0.05).sum(), "pairs": len(pairs)}
    ]


def shuffle_trial(study, seed):
    name = list(study.blocks)[seed % len(study.blocks)]
    return [
        {
            "trial": "one block of a study shuffled",
            "false": fit(shuffled(study.blocks, name, seed)).shared_.loc[name].any(),
        }
    ]


def independent_trial(mix, n_samples, seed):
    seeds = np.random.default_rng([n_samples, seed]).integers(2**31, size=3)
    options = {"n_samples": n_samples, "n_features": (200, 100, 30), "rank": 1}
    blocks = {
        name: hf.simulate_pesca(3, mix, random_state=own, **options).blocks[name]
        for name, own in zip(("x1", "x2", "x3"), seeds, strict=True)
    }
    return [{"trial": "blocks simulated on their own", "false": fit(blocks).shared_.any(axis=None)}]


def links_trial(mix, seed):
    """Case 3 has three global components, and three for each pair of blocks: 27 links of a block to a shared one."""
    shared = fit(hf.simulate_pesca(3, mix, random_state=seed).blocks).shared_
    counts = shared.apply(lambda column: tuple(column.index[column]), result_type="reduce").value_counts()
    patterns = [tuple(shared.index), *combinations(shared.index, 2)]
    beyond = sum(max(counts.get(pattern, 0) - 3, 0) for pattern in patterns)
    return [{"blocks": mix, "links": shared.to_numpy().sum(), "components beyond the true ones": beyond}]


def sharing(studies, arguments):
    fused, seeds = [study for study in studies if len(study.blocks) > 1], arguments.seeds
    found = table_of(confirmed, [(study,) for study in fused], arguments.jobs).set_index("study")
    show("Components with confirmed sharing, and related pairs of blocks", found)
    trials = table_of(shuffle_trial, [(study, seed) for study in fused for seed in seeds], arguments.jobs)
    cases = [(mix, n, 10 * seed + k) for k, mix in enumerate([*MIXES, "GBP"]) for n in (30, 100, 500) for seed in seeds]
    trials = pd.concat([trials, table_of(independent_trial, cases, arguments.jobs)])
    show("Trials with a false shared component", trials.groupby("trial")["false"].agg(false="sum", trials="size"))
    links = table_of(links_trial, [(mix, seed) for mix in MIXES for seed in seeds], arguments.jobs).groupby(
        "blocks", sort=False
    )
    show("Links confirmed in case 3, of 27", links["links"].agg(["mean", "min", "max"]).join(links.sum().iloc[:, 1:]))
    return {
        "a false shared component in at most 5% of trials": trials["false"].mean() <= 0.05,
        "confirmed sharing in every whole study": found.query("group != 'cut down'")["confirmed"].min() > 0,
        "3 or more confirmed components on GDSC": "gdsc" not in found.index or found.loc["gdsc", "confirmed"] >= 3,
        "25 or more links in every block mix": links["links"].mean().min() >= 25,
    }


def best_of_mofa(study, train, test, seed, cache):
    """Each block's best over 15 and 30 factors and both likelihoods. The slow Poisson one runs on seed 0 only."""
    kinds, runs = set(study.families.values()), []
    for likelihood in ["gaussian", "native"][: 1 + ("bernoulli" in kinds or ("poisson" in kinds and seed == 0))]:
        for factors in (15, 30):
            path = cache / f"{study.name}-{seed}-{likelihood}-{factors}.json"
            if not path.exists():
                predicted = hf.MOFA(factors, likelihood, families=study.families).fit(train).predict()
                path.write_text(json.dumps(losses(predicted, train, test, study)))
            runs.append(json.loads(path.read_text()))
    return pd.DataFrame(runs).min()


def cells_trial(study, seed, cache):
    train, test = hold_out(study.blocks, 0.1, seed)
    model, peer = fit(train), best_of_mofa(study, train, test, seed, cache)
    mode, filled = (losses(predicted, train, test, study) for predicted in (model.predict(), model.impute()))
    return [
        {
            "group": study.group,
            "study": study.name,
            "block": name,
            "predict": mode[name],
            "impute": filled[name],
            "peer": peer[name],
        }
        for name in test
    ]


def absent_trial(study, name, seed):
    train, hidden = without_block(study.blocks, name, seed)
    predictions = fit(train).impute(only=name), {name: by_ridge(train, name, hidden.index, study.families)}
    ours, peer = (losses(predicted, train, {name: hidden}, study)[name] for predicted in predictions)
    return [{"group": study.group, "study": study.name, "block": name, "impute": ours, "peer": peer}]


def beside_peer(results, title):
    """Print the means over the splits, and return the figures of each group of studies."""
    results = results.eval("ratio = impute / peer")
    show(title, results.drop(columns="group").groupby(["study", "block"], sort=False).mean())
    worst = {f"worst {column}": (column, "max") for column in ("ratio", "impute", "predict") if column in results}
    groups = results.assign(over=results["ratio"] > 1.05).groupby("group", sort=False)
    groups = groups.agg(trials=("ratio", "size"), ratio=("ratio", "mean"), **{"over 1.05": ("over", "sum")}, **worst)
    show("By group of studies, over all blocks and splits", groups)
    return groups


def cells(studies, arguments):
    arguments.cache.mkdir(parents=True, exist_ok=True)
    cases = [(study, seed, arguments.cache) for study in studies for seed in arguments.seeds]
    groups = beside_peer(table_of(cells_trial, cases, arguments.jobs), "Loss on hidden cells, beside mofapy2's best")
    return {
        "impute at most 0.92 of mofapy2 on the public sets, and 0.98 on others": (
            groups["ratio"] <= np.where(groups.index == "public", 0.92, 0.98)
        ).all(),
        "no block above 1.05 of mofapy2": groups["worst ratio"].max() <= 1.05,
        "no loss of predict above 1.03": groups["worst predict"].max() <= 1.03,
    }


def absent(studies, arguments):
    fused = [study for study in studies if len(study.blocks) > 1]
    cases = [(study, name, 11 + seed) for study in fused for name in study.blocks for seed in arguments.seeds]
    groups = beside_peer(
        table_of(absent_trial, cases, arguments.jobs), "Loss on absent blocks, beside ridge regression"
    )
    return {
        "absent blocks at most 1.00 of ridge": groups["ratio"].max() <= 1,
        "no loss on an absent block above 1.03": groups["worst impute"].max() <= 1.03,
    }


def main():
    parts = {"sharing": sharing, "cells": cells, "absent": absent}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--studies", nargs="+", type=Path, help=f"in place of the public ones. {further_study.__doc__}")
    parser.add_argument("--cache", type=Path, default=Path("results/mofapy2"), help="where mofapy2's losses are kept")
    parser.add_argument("--jobs", type=int, default=1, help="how many fits run at once")
    arguments = parser.parse_args()
    studies = list(map(further_study, arguments.studies)) if arguments.studies else public_studies()
    conclude({target: met for name in arguments.only for target, met in parts[name](studies, arguments).items()})


if __name__ == "__main__":
    main()

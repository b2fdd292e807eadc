"""Recovery of the seven simulated cases of thesis chapter 5, with default settings."""

import argparse

import pandas as pd

import heterofuse as hf
from common import conclude, show, timed

TARGETS = pd.DataFrame(
    {
        "thesis RV": [0.995, 0.952, 0.872, 0.887],
        "target RV": [0.994, 0.96, 0.96, 0.96],
        "thesis error": [0.0145, 0.0208, 0.0594, 0.0877],
        "target error": [0.0150, 0.0180, 0.0400, 0.0650],
    },
    pd.Index(["G-G-G", "G-G-B", "G-B-B", "B-B-B"], name="blocks"),
)


def replicate(mix, case, seed):
    truth = hf.simulate_pesca(case, mix, random_state=1000 * seed + case)
    model, seconds = timed(hf.PESCA(progress=False).fit, truth.blocks)
    rv = hf.structure_recovery(truth, model)["rv"].astype(float)
    figures = {"RV": rv.mean(), "error": hf.theta_error(truth, model), "components": model.n_components_}
    return {"blocks": mix, "case": case, **figures, "structures": rv.count(), "seconds": seconds}


def run(replicates, first_seed=0):
    """Print the tables, and return the checks."""
    seeds = range(first_seed, first_seed + replicates)
    results = pd.DataFrame([replicate(mix, case, s) for mix in TARGETS.index for case in range(1, 8) for s in seeds])
    show("Chapter 5, by case", results.groupby(["blocks", "case"], sort=False).mean().drop(columns="structures"))
    signal = results.query("case < 7").assign(total=lambda frame: frame["RV"] * frame["structures"]).groupby("blocks")
    table = TARGETS.assign(RV=signal["total"].sum() / signal["structures"].sum(), error=signal["error"].mean())
    show(
        "Chapter 5, means over cases 1 to 6",
        table[["RV", "target RV", "thesis RV", "error", "target error", "thesis error"]],
    )
    return {
        "every RV at or above its target": (table["RV"] >= table["target RV"]).all(),
        "every error at or below its target": (table["error"] <= table["target error"]).all(),
        "no component in pure noise": results.query("case == 7")["components"].max() == 0,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    conclude(run(**vars(parser.parse_args())))

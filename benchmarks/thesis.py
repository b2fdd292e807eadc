"""The tables of thesis chapters 3, 4 and 5 beside ours, the study of the CNA data, and GSCA's speed."""

import argparse
import warnings

import numpy as np
import pandas as pd
import recovery
from scipy.special import expit, logit

import heterofuse as hf
from common import conclude, read_set, show, timed

CHAPTER_3 = {  # the settings, and the published errors of Θ, Z and μ, Hellinger distance and rank
    "exact": ({"penalty": None, "n_components": 5, "tol": 1e-6}, [3.8017, 7.8491, 2.6023, 0.0726, 5]),
    "nuclear norm": ({"penalty": hf.Lq(1)}, [0.1407, 0.3788, 0.0701, 0.0670, 27]),
    "GDP": ({}, [0.0797, 0.2064, 0.0421, 0.0515, 3]),
    "SCAD": ({"penalty": hf.SCAD(3.7)}, [3.1495, 8.5635, 1.5452, 0.2026, 88]),
    "Lq, q = 0.5": ({"penalty": hf.Lq(0.5)}, [0.0672, 0.1836, 0.0327, 0.0483, 4]),
    "full information": (None, [0.0120, 0.0465, 0.0017, 0.0258, 5]),
}
CHAPTER_4 = {  # the published errors of Θ, Θ1, Θ2, μ and Z, and rank
    "nuclear norm": ({"penalty": hf.Lq(1)}, [0.1840, 0.2288, 0.0537, 0.0724, 0.4456, 52]),
    "Lq, q = 0.1": ({"penalty": hf.Lq(0.1)}, [0.0598, 0.0682, 0.0353, 0.0168, 0.1606, 9]),
    "SCAD, γ = 5": ({"penalty": hf.SCAD(5)}, [0.1093, 0.1334, 0.0395, 0.0376, 0.2777, 24]),
    "GDP": ({}, [0.0593, 0.0675, 0.0354, 0.0160, 0.1610, 9]),
    "full information": (None, [0.0222, np.nan, np.nan, 0.0030, 0.0674, 9]),
}


def errors(truth, model):
    """Over the features that vary, as in the thesis."""
    link = model.predict(kind="link")
    kept = {name: frame.columns[frame.nunique() > 1] for name, frame in truth.blocks.items()}
    pairs = {name: (truth.theta[name][kept[name]].to_numpy(), link[name][kept[name]].to_numpy()) for name in kept}
    true, found = (np.hstack(side) for side in zip(*pairs.values(), strict=True))
    error = hf.relative_squared_error
    return {
        "Θ": error(true, found),
        **{f"Θ{number}": error(*pair) for number, pair in enumerate(pairs.values(), 1)},
        "Z": error(true - true.mean(axis=0), found - found.mean(axis=0)),
        "μ": error(true.mean(axis=0), found.mean(axis=0)),
        "Hellinger": hf.mean_hellinger_distance(expit(true), expit(found)),
        "rank": model.n_components_,
    }


def full_information(truth, rank, seed):
    """PCA of the continuous values behind the binary ones, with fresh logistic noise."""
    rng = np.random.default_rng(seed)
    latent = {
        name: theta + rng.logistic(size=theta.shape) if truth.families[name] == hf.Bernoulli() else truth.blocks[name]
        for name, theta in truth.theta.items()
    }
    return hf.LinearPCA(rank).fit(latent)


def table(estimator, simulate, rows, columns, seeds):
    results = []
    for seed in range(seeds):
        truth = simulate(seed)
        for name, (settings, published) in rows.items():
            model = (
                full_information(truth, published[-1], seed)
                if settings is None
                else estimator(**settings).fit(truth.blocks)
            )
            results.append({"penalty": name, **errors(truth, model)})
    ours = pd.DataFrame(results).groupby("penalty", sort=False).mean()[columns]
    published = pd.DataFrame([figures for _, figures in rows.values()], ours.index, columns)
    return ours, ours.map("{:.3g}".format) + published.map(lambda value: "" if np.isnan(value) else f" ({value:.3g})")


def chapter_3(offsets, seeds):
    def simulate(seed):
        return hf.simulate_logistic_pca(offsets=offsets, random_state=seed)

    ours, both = table(hf.LogisticPCA, simulate, CHAPTER_3, ["Θ", "Z", "μ", "Hellinger", "rank"], seeds)
    show("Chapter 3: ours (published)", both)
    return {"logistic PCA's GDP error of Θ at most 0.088": ours.loc["GDP", "Θ"] <= 0.088}


def chapter_4(offsets, seeds):
    def simulate(seed):
        return hf.simulate_gsca(offsets=offsets, random_state=seed)

    ours, both = table(hf.GSCA, simulate, CHAPTER_4, ["Θ", "Θ1", "Θ2", "μ", "Z", "rank"], seeds)
    show("Chapter 4: ours (published)", both)
    return {"GSCA's GDP error of Θ at most 0.065": ours.loc["GDP", "Θ"] <= 0.065}


def cna_study(cna, seeds):
    ranks = [hf.LogisticPCA(random_state=seed).fit(cna).n_components_ for seed in range(seeds)]
    rows = []
    for name, penalty in (("exact rank 3", {"penalty": None}), ("GDP, rank 3", {"lam": "rank"})):
        for tol in (1e-4, 1e-8):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model = hf.LogisticPCA(n_components=3, tol=tol, max_iter=5000, **penalty).fit(cna)
            warned = any("diverging" in str(warning.message) for warning in caught)
            rows.append(
                {
                    "model": name,
                    "tol": tol,
                    "largest loading": model.loadings_["X"].abs().max(axis=None),
                    "warns": warned,
                }
            )
    show(f"The CNA data; selection gives the ranks {ranks}", pd.DataFrame(rows))
    return {
        "the CNA data's median rank within 2 of 4": abs(np.median(ranks) - 4) <= 2,
        "the exact rank diverges": rows[1]["warns"],
    }


def gsca_speed(offsets):
    blocks = hf.simulate_gsca(offsets=offsets).blocks
    lam, rows = hf.GSCA().fit(blocks).lam_, {}
    for name, accelerate in (("plain, full SVD", False), ("accelerated", True)):
        model = hf.GSCA(lam=lam, accelerate=accelerate, tol=1e-8, max_iter=50_000)
        seconds = min(timed(model.fit, blocks)[1] for _ in range(3))
        rows[name] = {
            "iterations": model.n_iter_,
            "seconds": seconds,
            "objective": f"{model.objective_:.3f}",
            "rank": model.n_components_,
        }
    plain, fast = rows.values()
    ratio = plain["seconds"] / fast["seconds"]
    show(f"GSCA at 160 × 1,410 to 1e-8: {ratio:.0f} times faster", pd.DataFrame(rows).T.rename_axis("solver"))
    return {
        "10 times faster, at an objective no worse": ratio >= 10
        and float(fast["objective"]) <= float(plain["objective"])
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=["3", "4", "5", "cna", "speed"])
    arguments = parser.parse_args()
    cna = read_set("gdsc_song_cna")["cna"]
    offsets, seeds = logit(cna.mean().to_numpy()), arguments.seeds
    parts = {
        "3": lambda: chapter_3(offsets, seeds),
        "4": lambda: chapter_4(offsets, seeds),
        "5": lambda: recovery.run(seeds),
        "cna": lambda: cna_study(cna, seeds),
        "speed": lambda: gsca_speed(offsets),
    }
    conclude({target: met for name in arguments.only or parts for target, met in parts[name]().items()})


if __name__ == "__main__":
    main()

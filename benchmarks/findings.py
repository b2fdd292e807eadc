"""Outcomes, designs, rating scales and gene sets on the real studies, beside their baselines."""

import argparse

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.metrics import balanced_accuracy_score, r2_score

import heterofuse as hf
from common import DATA, conclude, read_set, show
from heterofuse.comparison.holdout import hold_out, relative_loss

# A study, the blocks that predict, and the column of its labels or the (block, feature) that is predicted.
OUTCOMES = [
    ("cll", ["drugs"], "IGHV"),
    ("nutrimouse", ["gene", "lipid"], "diet"),
    ("bfi", ["items"], "gender"),
    ("bfi", ["items"], "age"),
    ("breast", ["mrna", "mirna"], ("protein", "ER-alpha")),
    ("nutrimouse", ["gene"], ("lipid", "C16.0")),
]
MOST_SAMPLES = 900


def labels_of(study):
    return hf.read_table(DATA / study / "samples.csv")


def beside_pls(blocks, y, train, test, classes):
    """Ours, and the best over 1 to 10 components of PLS on the standardised features that the test samples have."""
    known, new = ({name: x.loc[x.index.intersection(ids)] for name, x in blocks.items()} for ids in (train, test))
    new = {name: x for name, x in new.items() if len(x)}
    model = (hf.PESCAClassifier if classes else hf.PESCARegressor)(progress=False).fit(known, y)
    score, table = balanced_accuracy_score if classes else r2_score, pd.concat([blocks[name] for name in new], axis=1)
    table, targets = table.fillna(table.loc[train].mean()), pd.get_dummies(y[train]) if classes else y[train]

    def by_pls(rank):
        predicted = PLSRegression(rank).fit(table.loc[train], targets).predict(table.loc[test])
        return score(y[test], targets.columns[predicted.argmax(axis=1)] if classes else predicted)

    return {"ours": score(y[test], model.predictions(new)["prediction"][test]), "PLS": max(map(by_pls, range(1, 11)))}


def outcomes(seeds):
    labels, rows = labels_of("breast"), []
    split = [labels.index[labels["split"] == part] for part in ("train", "test")]
    published = beside_pls(read_set("breast"), labels["subtype"], *split, classes=True)
    for study, names, target in OUTCOMES:
        blocks = read_set(study)
        y = (labels_of(study)[target] if isinstance(target, str) else blocks[target[0]][target[1]]).dropna()
        ids, classes = y.index.intersection(blocks[names[0]].index), y.nunique() <= 5
        for seed in seeds:
            order = np.random.default_rng(seed).permutation(ids)[:MOST_SAMPLES]
            found = beside_pls(
                {name: blocks[name] for name in names}, y, *np.split(order, [2 * len(order) // 3]), classes
            )
            rows.append(
                {"study": study, "outcome": y.name, "measure": "balanced accuracy" if classes else "R²", **found}
            )
    table = pd.DataFrame(rows).groupby(["study", "outcome", "measure"], sort=False).mean()
    show("Breast subtype, on the published split", pd.DataFrame([published]))
    show("Other outcomes, on a third of the samples", table)
    margins = np.where(table.index.get_level_values("measure") == "R²", 0.03, 0.02)
    return {
        "0.94 on breast": published["ours"] >= 0.94,
        "within 0.02 of PLS at its best rank, or 0.03 in R²": (table["ours"] >= table["PLS"] - margins).all(),
    }


def designs(seeds):
    blocks, design, rng = read_set("nutrimouse"), labels_of("nutrimouse"), np.random.default_rng(seeds)
    show("Nutrimouse", tests := hf.ASCA("diet * genotype").fit(blocks, design=design).tests_)
    model = hf.ASCA("diet * genotype + coin", n_permutations=199, n_components=1)
    draws = [model.fit(blocks, design=design.assign(coin=rng.permutation(40) < 20)).tests_ for _ in range(60)]
    passed = pd.concat(draws).query("term == 'coin'")["p_value"] <= 0.05
    show("A random factor beside those", pd.DataFrame([{"tests": len(passed), "passed": passed.sum()}]))
    return {
        "both factors are found": tests.query("term != 'diet:genotype'")["p_value"].max() <= 0.05,
        "a random factor passes in at most 5%": passed.mean() <= 0.05,
    }


def scales(seeds):
    items, rows = read_set("bfi")["items"], []
    for name, table in {"whole": items, "200 people": items.iloc[:200], "10 items": items.iloc[:600, :10]}.items():
        for seed in seeds:
            train, test = hold_out({"x": table}, 0.1, seed)
            for family in ("ordinal", "gaussian"):
                model = hf.PESCA(family).fit(train)
                loss = relative_loss(model.impute()["x"], train["x"], test["x"], hf.Gaussian())
                rows.append({"data": name, "family": family, "loss": loss, "components": model.n_components_})
    table = pd.DataFrame(rows).groupby(["data", "family"], sort=False).mean()
    show("Hidden answers of bfi", table)
    losses = table["loss"].unstack()
    return {
        "a loss of at most 0.69, with five components": losses.loc["whole", "ordinal"] <= 0.69
        and table.iloc[0, 1] == 5,
        "ordinal is no worse than Gaussian": (losses["ordinal"] <= losses["gaussian"]).all(),
    }


def gene_sets(seeds):
    model, rng = hf.PESCA().fit(read_set("cll")), np.random.default_rng(seeds)
    table = hf.enrichment(model, hf.read_gmt(DATA / "cll" / "reactome.gmt.gz")).query("q_value <= 0.05")
    show("The strongest Reactome pathway of each component of CLL", table.drop_duplicates("component").head(12))
    genes = model.loadings_["mrna"].index
    random = hf.enrichment(model, {k: rng.choice(genes, rng.integers(5, 200), replace=False) for k in range(500)})
    show("Random sets", pd.DataFrame([{"share with p ≤ 0.05": (rate := (random["p_value"] <= 0.05).mean())}]))
    return {"random sets pass at no more than the nominal rate": rate <= 0.05}


def main():
    parts = {part.__name__: part for part in (outcomes, designs, scales, gene_sets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    conclude({target: met for name in arguments.only for target, met in parts[name](arguments.seeds).items()})


if __name__ == "__main__":
    main()

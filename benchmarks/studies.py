"""The real studies, whole and cut down, and the ways in which parts of them are hidden."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

from common import DATA

# How each block is judged. Their order fixes the splits.
PUBLIC = {
    "cll": {"drugs": "gaussian", "methylation": "gaussian", "mrna": "gaussian", "mutations": "bernoulli"},
    "gdsc": {"drug_ic50": "gaussian", "cna": "bernoulli", "methylation": "bernoulli", "mutations": "bernoulli"},
    "gdsc_song_cna": {"cna": "bernoulli"},
    "citeseq_cbmc": {"rna": "poisson", "adt": "poisson"},
    "kim_microbiome": {"metabolites": "gaussian", "genera": "poisson"},
    "breast": {"mrna": "gaussian", "mirna": "gaussian", "protein": "gaussian"},
    "nutrimouse": {"gene": "gaussian", "lipid": "gaussian"},
}
FEW_SAMPLES, FEW_FEATURES = 40, 10


@dataclass(frozen=True)
class Study:
    name: str
    group: str
    blocks: dict
    families: dict

    @classmethod
    def read(cls, folder, families, group):
        blocks = {block: pd.read_csv(folder / f"{block}.csv.gz", index_col=0) for block in families}
        return cls(folder.name, group, blocks, families)

    def cut(self, size, blocks):
        varying = {name: frame.loc[:, frame.nunique() > 1] for name, frame in blocks.items()}
        return Study(f"{self.name}-{size}", "cut down", varying, self.families)

    def with_few_samples(self):
        first, *others = self.blocks.values()
        complete = [sample for sample in first.index if all(sample in frame.index for frame in others)]
        chosen = np.random.default_rng(0).choice(complete, FEW_SAMPLES, replace=False)
        return self.cut(FEW_SAMPLES, {name: frame.loc[chosen] for name, frame in self.blocks.items()})

    def with_narrow_block(self):
        name, frame = next(iter(self.blocks.items()))
        chosen = np.sort(np.random.default_rng(0).choice(frame.shape[1], FEW_FEATURES, replace=False))
        return self.cut(FEW_FEATURES, self.blocks | {name: frame.iloc[:, chosen]})


def public_studies():
    """The public sets, then each with 40 samples, then those of several blocks with a first block of 10 features."""
    whole = [Study.read(DATA / name, families, "public") for name, families in PUBLIC.items()]
    few = [study.with_few_samples() for study in whole if study.name != "nutrimouse"]
    narrow = [study.with_narrow_block() for study in whole if study.name not in ("gdsc_song_cna", "citeseq_cbmc")]
    return whole + few + narrow


def questionnaire():
    """The public set of ordered answers. It stands apart because mofapy2 has no family for them."""
    return Study.read(DATA / "bfi", {"items": "binomial"}, "public")


def further_study(folder):
    """A folder of ``<block>.csv.gz`` files, with a ``families.json`` that says how each is judged."""
    return Study.read(folder, json.loads((folder / "families.json").read_text()), "further")


def shuffled(blocks, name, seed):
    """One block's rows under other samples' ids."""
    return blocks | {name: blocks[name].set_axis(np.random.default_rng(seed).permutation(blocks[name].index))}


def without_block(blocks, name, seed):
    """The blocks with one taken from a fifth of the samples that have another too, and what was taken."""
    frame = blocks[name]
    linked = frame.index[
        np.any([frame.index.isin(other.index) for key, other in blocks.items() if key != name], axis=0)
    ]
    hidden = np.random.default_rng(seed).choice(linked, len(linked) // 5, replace=False)
    varying = frame.loc[:, frame.drop(hidden).nunique() > 1]
    return blocks | {name: varying.drop(hidden)}, varying.loc[hidden]


def by_ridge(blocks, name, samples, families):
    """The baseline for an absent block: ridge regression on the others, equally weighted, tuned by leave-one-out."""

    def standard(frame):
        return ((frame - frame.mean()) / frame.std()).dropna(axis=1, how="all")

    others = [
        standard(np.log1p(frame) if families[key] == "poisson" else frame)
        for key, frame in blocks.items()
        if key != name
    ]
    predictors, target = pd.concat([frame / np.sqrt(frame.shape[1]) for frame in others], axis=1), blocks[name]
    known, new = (predictors.reindex(ids).fillna(0).to_numpy() for ids in (target.index, samples))
    ridge = RidgeCV(np.logspace(-2, 4, 25)).fit(known, standard(target).fillna(0))
    means = target.mean()
    predicted = pd.DataFrame(ridge.predict(new), samples, target.columns) * target.std() + means
    if families[name] == "gaussian":
        return predicted
    return predicted.clip(means / 4, 0.75 + means / 4 if families[name] == "bernoulli" else None, axis=1)

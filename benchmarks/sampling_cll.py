"""Time, memory and efficiency of sampling on the CLL data, and the cost of one gradient."""

import argparse

import numpy as np
import pandas as pd

import heterofuse as hf
from common import PeakMemory, conclude, read_set, show, timed
from heterofuse.bayes.compat import quietly
from heterofuse.bayes.nuts.density import Density


def gradient_milliseconds(model):
    """Of the model that users get, and of the one that NUTS runs."""
    pymc_model, density = model.to_pymc(), Density(model._target("selected", False, None))
    start = pymc_model.initial_point()
    cases = {
        "to_pymc()": (pymc_model.compile_dlogp(), start, sum(values.size for values in start.values())),
        "sample()": (density, np.random.default_rng(0).normal(size=density.size), density.size),
    }
    for name, (gradient, point, size) in cases.items():
        seconds = np.median([timed(gradient, point)[1] for _ in range(100)])
        yield {"model": name, "variables": size, "ms a gradient": 1000 * seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["laplace", "nuts", "gradient"])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--tune", type=int, default=500)
    parser.add_argument("--max-treedepth", type=int)
    parser.add_argument("--sampler")
    arguments = parser.parse_args()
    model = hf.PESCA().fit(read_set("cll"))
    if arguments.what == "gradient":
        with quietly():
            return show("One gradient on CLL", pd.DataFrame(gradient_milliseconds(model)))
    options = {"method": arguments.what, "max_treedepth": arguments.max_treedepth, "sampler": arguments.sampler}
    with PeakMemory() as memory:
        result, seconds = timed(model.sample, arguments.draws, arguments.tune, random_seed=0, **options)
    gigabytes, facts = memory.bytes / 1e9, result.posterior.attrs
    row = {"method": facts["method"], "components": model.n_components_, "seconds": seconds, "peak GB": gigabytes}
    if arguments.what == "nuts":
        row |= {key: facts[key] for key in ("divergences", "max_rhat", "min_ess", "median_ess")}
        row |= {
            "steps a draw": float(result.sample_stats["n_steps"].mean()),
            "min ESS/s": facts["min_ess"] / seconds,
            "median ESS/s": facts["median_ess"] / seconds,
        }
    show(f"CLL, 2 chains of {arguments.draws} draws", pd.DataFrame([row]))
    scores = hf.intervals(result)
    show(
        "Posterior sd of the scores, times √n",
        (scores.groupby("has_data")[["sd"]].median() * np.sqrt(len(model.scores_))),
    )
    print(facts["warnings"])
    return conclude(
        {"within 8 GB": gigabytes < 8} | ({"under two minutes": seconds < 120} if arguments.what == "laplace" else {})
    )


if __name__ == "__main__":
    main()

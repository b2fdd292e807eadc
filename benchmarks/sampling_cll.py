"""Time, memory and efficiency of sampling on the CLL data, and the cost of one gradient."""

import argparse
import resource

import numpy as np
import pandas as pd

import heterofuse as hf
from common import conclude, read_set, show, timed
from heterofuse.bayes.compat import quietly
from heterofuse.bayes.model import build_fast_model
from heterofuse.bayes.parameters import Parameters


def gradient_milliseconds(model):
    """Of the model that users get, and of the one that NUTS runs."""
    models = {
        "to_pymc()": model.to_pymc(),
        "sample()": build_fast_model(Parameters(model._target("selected", False, None)), True),
    }
    for name, pymc_model in models.items():
        gradient, point = pymc_model.compile_dlogp(), pymc_model.initial_point()
        yield {"model": name, "ms a gradient": 1000 * np.median([timed(gradient, point)[1] for _ in range(30)])}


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
    result, seconds = timed(
        model.sample,
        arguments.draws,
        arguments.tune,
        method=arguments.what,
        max_treedepth=arguments.max_treedepth,
        sampler=arguments.sampler,
        random_seed=0,
    )
    gigabytes, facts = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, result.posterior.attrs
    row = {"method": facts["method"], "components": model.n_components_, "seconds": seconds, "peak GB": gigabytes}
    if arguments.what == "nuts":
        row |= {key: facts[key] for key in ("divergences", "max_rhat", "min_ess", "median_ess")}
        row |= {
            "steps a draw": float(result.sample_stats["n_steps"].mean()),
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

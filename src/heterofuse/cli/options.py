"""The options that say what to read and what to fit, and the job that they describe."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from heterofuse.cli.model_file import Job

SETTINGS = ("sparsity", "n_components", "cv", "split", "n_jobs", "max_iter", "tol", "random_state", "checkpoint")


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """The inputs, and how to read them."""
    parser.add_argument("inputs", nargs="+", metavar="FILE", help="tables (FILE or NAME=FILE), or one TOML model file")
    group = parser.add_argument_group("reading")
    group.add_argument("--data", type=Path, metavar="DIR", help="the folder of a model file's data")
    group.add_argument(
        "--features-in-rows",
        action="append",
        nargs="?",
        const=True,
        metavar="BLOCK",
        help="transpose this table, or all",
    )
    group.add_argument("--layer", action="append", metavar="[BLOCK=]NAME", help="the AnnData layer to use")
    group.add_argument("--sheet", help="the one sheet of a workbook to read")
    group.add_argument("--encoding", help="of text files, if it cannot be detected")
    group.add_argument("--separator", help="of text files, if it cannot be detected")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of text files, if it is ambiguous")
    group.add_argument("--family", action="append", metavar="[BLOCK=]FAMILY", help="instead of the detected one")


def add_label_options(parser: argparse.ArgumentParser) -> None:
    """The sample metadata of the report."""
    group = parser.add_argument_group("report")
    group.add_argument("--labels", type=Path, metavar="FILE", help="sample metadata, to test and to colour by")
    group.add_argument("--color", metavar="COLUMN", help="the label to colour by; by default the most associated")


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """The estimator's settings, which override a model file's."""
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model",
        metavar="NAME",
        help="pesca (the default), gsca, logistic-pca, projection-logistic-pca, gifi or linear-pca",
    )
    group.add_argument("--penalty", metavar="NAME[=VALUE]", help="gdp, lq or scad, with its gamma or q; or none")
    group.add_argument("--sparsity", help="group, group_l1, element, composite or row")
    group.add_argument("--lam", action="append", metavar="[BLOCK=]VALUE", help="λ: a number, cv, cv_family or rank")
    group.add_argument("--dispersion", action="append", metavar="[BLOCK=]VALUE", help="a Gaussian noise variance")
    group.add_argument("--scale", choices=["noise", "std", "none"], help="the scaling of Gaussian features")
    group.add_argument("--n-components", type=int, metavar="N", help="the most components")
    group.add_argument("--covariates", type=Path, metavar="FILE", help="a table of covariates, by sample")
    group.add_argument(
        "--categorical", action="append", default=[], metavar="COLUMN", help="a covariate coded as numbers"
    )
    group.add_argument("--cv", type=int, metavar="K", help="the number of folds")
    group.add_argument("--split", choices=["random", "diagonal"], help="how cells are dealt into folds")
    group.add_argument("--n-jobs", type=int, metavar="N", help="folds to fit at once")
    group.add_argument("--max-iter", type=int, metavar="N", help="the most iterations")
    group.add_argument("--tol", type=float, help="the relative gain at which to stop")
    group.add_argument("--seed", type=int, dest="random_state", metavar="N", help="the random seed")


def read_job(arguments: argparse.Namespace) -> Job:
    """The job of the data options."""
    from heterofuse.cli.model_file import Job, read_model_file
    from heterofuse.readers.dispatch import read_blocks

    inputs = arguments.inputs
    if any(item.lower().endswith(".toml") for item in inputs):
        if len(inputs) > 1:
            raise ValueError("Give either one model file or tables, not both.")
        job = read_model_file(Path(inputs[0]), arguments.data)
    else:
        turned = arguments.features_in_rows or []
        job = Job(
            read_blocks(
                [_named_path(item) for item in inputs],
                features_in_rows=True in turned or turned,
                layer=_by_block("--layer", arguments.layer),
                **_dialect(arguments),
                sheet=arguments.sheet,
            )
        )
    _override(job, "families", _by_block("--family", arguments.family))
    return job


def apply_model_options(job: Job, arguments: argparse.Namespace) -> None:
    """Put the model options into the job."""
    from heterofuse.cli.model_file import make_penalty, pick_columns
    from heterofuse.readers.dispatch import read_table

    job.estimator = arguments.model or job.estimator
    for name in SETTINGS:
        _override(job, name, getattr(arguments, name))
    for name in ("lam", "dispersion"):
        _override(job, name, _by_block(f"--{name}", getattr(arguments, name), numbers=True))
    if arguments.scale:
        job.settings["scale"] = None if arguments.scale == "none" else arguments.scale
    if arguments.penalty:
        name, _, value = arguments.penalty.partition("=")
        parameter = {"q" if name.lower() == "lq" else "gamma": _number(value)} if value else {}
        job.settings["penalty"] = make_penalty({"name": name, **parameter})
    if arguments.covariates:
        job.covariates = read_table(arguments.covariates, **_dialect(arguments))
    if job.covariates is not None:
        job.covariates = pick_columns(job.covariates, None, arguments.categorical, "--categorical")


def _dialect(arguments: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(arguments, key) for key in ("encoding", "separator", "decimal")}


def _named_path(item: str) -> Any:
    name, equals, path = item.partition("=")
    return (name, path) if equals and not Path(item).exists() else item


def _override(job: Job, name: str, value: Any) -> None:
    if isinstance(value, dict) and isinstance(job.settings.get(name), dict):
        job.settings[name] |= value
    elif value is not None:
        job.settings[name] = value


def _by_block(option: str, items: list[str] | None, numbers: bool = False) -> Any:
    """One value, or a dict from BLOCK=VALUE pairs."""
    if not items:
        return None
    pairs = {name: _number(value) if numbers else value for name, _, value in (item.rpartition("=") for item in items)}
    if "" in pairs and len(items) > 1:
        raise ValueError(f"Give {option} once for all blocks, or as BLOCK=VALUE for each.")
    return pairs.get("", pairs)


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text

"""``heterofuse fit`` and ``heterofuse demo``."""

from __future__ import annotations

import argparse
from pathlib import Path

from heterofuse.cli.cluster import on_cluster
from heterofuse.cli.model_file import Job
from heterofuse.cli.options import apply_model_options, read_job
from heterofuse.cli.output import FIT, MOFA_FILE, POSTERIOR_FILES, fit_tables, make_folder, staged, write_csv
from heterofuse.errors import DataError
from heterofuse.estimators.base import Model
from heterofuse.interop.mofa import to_mofa
from heterofuse.interop.saved import load
from heterofuse.studies.recovery import structure_recovery, theta_error
from heterofuse.studies.simulate import simulate_pesca


def fit(arguments: argparse.Namespace) -> None:
    """Fit tables or a model file."""
    job = read_job(arguments)
    apply_model_options(job, arguments)
    with on_cluster(arguments.scheduler, job.blocks) as job.blocks:
        _run(job, arguments.out, arguments.quiet, arguments.mofa)


def demo(arguments: argparse.Namespace) -> None:
    """Fit the thesis's third case with one Gaussian and two binary blocks."""
    truth = simulate_pesca(case=3, mix="GBB", random_state=arguments.seed)
    _run(Job(truth.blocks, truth=truth), arguments.out, arguments.quiet)


def _run(job: Job, out: Path | None, quiet: bool, mofa: bool = False) -> None:
    model = job.model()
    if quiet and "progress" in model.get_params():
        model.set_params(progress=False)
    if out:
        make_folder(out)
    model.fit(job.blocks, covariates=job.covariates)
    if out:
        _write(model, job, out, mofa)
    if quiet:
        return
    print(model.summary().text(notes=False))
    if job.truth:
        table = structure_recovery(job.truth, model).set_axis(["true rank", "found rank", "RV"], axis=1)
        print("\nThe true structure beside the one found; an RV of 1 is perfect recovery.\n")
        print(table.rename_axis(None).to_string(float_format="{:.3f}".format, na_rep="·"))
        print(f"\nRelative squared error of Θ: {theta_error(job.truth, model):.3f}")
    if out:
        print(f"\nWrote the results to {out}.")


def _write(model: Model, job: Job, out: Path, mofa: bool) -> None:
    with staged(out, _earlier_results(out)) as stage:
        model.save(stage(FIT))
        for name, table in fit_tables(model).items():
            write_csv(table, stage(name))
        if mofa:
            to_mofa(model, stage(MOFA_FILE), labels=job.labels)


def _earlier_results(out: Path) -> list[Path]:
    """The files that belong to the fit already in this folder, and would not match the new one."""
    try:
        names = [*fit_tables(load(out / FIT)), *POSTERIOR_FILES.values(), MOFA_FILE]
    except (OSError, DataError):
        return []
    return [out / name for name in names]

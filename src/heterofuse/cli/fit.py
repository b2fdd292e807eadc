"""``heterofuse fit`` and ``heterofuse demo``."""

from __future__ import annotations

import argparse

import pandas as pd

from heterofuse.analysis.associations import associations
from heterofuse.blocks.inputs import as_blocks, union_of_samples
from heterofuse.blocks.near_ids import joined
from heterofuse.cli.job import apply_model_options, read_job, warn_of_idle_settings
from heterofuse.cli.labels import checked_labels
from heterofuse.cli.model_file import Job
from heterofuse.cli.options import decline
from heterofuse.cli.scheduler import on_cluster
from heterofuse.comparison.recovery import structure_recovery, theta_error
from heterofuse.estimators.base import Model
from heterofuse.export.mofa import to_mofa
from heterofuse.export.output_folder import OutputFolder
from heterofuse.export.report import write_report
from heterofuse.export.result_files import (
    ASSOCIATIONS,
    COMPARISON_FILES,
    FIT,
    LABELS,
    MOFA_FILE,
    REPORT,
    fit_file_names,
    fit_tables,
    write_csv,
)
from heterofuse.simulation.multiblock import simulate_pesca


def fit(arguments: argparse.Namespace) -> None:
    """Fit tables or a model file."""
    job = read_job(arguments)
    apply_model_options(job, arguments)
    job.blocks = as_blocks(job.blocks)
    blocks = joined(job.blocks)[0] if job.remedies.get("join_ids") else job.blocks
    job.labels = checked_labels(job.labels, arguments.color, union_of_samples(blocks))
    with on_cluster(arguments.scheduler, job.blocks) as job.blocks:
        warn_of_idle_settings(_run(job, arguments), arguments)


def demo(arguments: argparse.Namespace) -> None:
    """Fit the thesis's third case with one Gaussian and two binary blocks."""
    truth = simulate_pesca(case=3, mix="GBB", random_state=arguments.seed)
    _run(Job(truth.blocks, truth=truth), arguments)


def _run(job: Job, arguments: argparse.Namespace) -> Model:
    model, out = job.model(), arguments.out
    if arguments.quiet and "progress" in model.get_params():
        model.set_params(progress=False)
    folder = OutputFolder(out)
    annotated = [name for name, block in job.blocks.items() if getattr(block, "annotations", None) is not None]
    folder.claim(
        fit_file_names(job.blocks, annotated)
        + [LABELS, ASSOCIATIONS] * (job.labels is not None)
        + [MOFA_FILE] * arguments.mofa
    )
    model.fit(job.blocks, covariates=job.covariates, **job.remedies)
    columns = ["true rank", "found rank", "RV"]
    recovery = structure_recovery(job.truth, model).set_axis(columns, axis=1) if job.truth else None
    _write(folder, model, job, recovery, arguments)
    if arguments.quiet:
        return model
    summary = model.summary()
    print(summary.text(notes=False, most=None if job.truth else summary.n_leading))
    if job.truth and recovery is not None:
        print("\nThe true structure beside the one found; an RV of 1 is perfect recovery.\n")
        print(recovery.rename_axis(None).to_string(float_format="{:.3f}".format, na_rep="·"))
        print(f"\nRelative squared error of Θ: {theta_error(job.truth, model):.3f}")
    print(f"\nWrote the results to {out}. Open {out / REPORT} to see them.")
    return model


def _write(
    folder: OutputFolder, model: Model, job: Job, recovery: pd.DataFrame | None, arguments: argparse.Namespace
) -> None:
    with folder.staged(outdated=lambda name: name not in COMPARISON_FILES) as stage:
        model.save(stage(FIT))
        for name, table in fit_tables(model).items():
            write_csv(table, stage(name))
        if job.labels is not None:
            write_csv(job.labels, stage(LABELS))
            write_csv(associations(model, job.labels), stage(ASSOCIATIONS), index=False)
        if arguments.mofa and model.n_components_:
            to_mofa(model, stage(MOFA_FILE), labels=job.labels)
        elif arguments.mofa:
            decline("--mofa", "a MOFA model needs a component, and the fit has none")
        write_report(model, stage(REPORT), labels=job.labels, color=arguments.color, truth=recovery)

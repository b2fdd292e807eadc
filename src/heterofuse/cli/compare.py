"""``heterofuse compare``."""

from __future__ import annotations

import argparse

from heterofuse import plots
from heterofuse.cli.options import read_job
from heterofuse.comparison.methods import compare as compare_methods
from heterofuse.export.result_files import make_folder, staged, write_csv


def compare(arguments: argparse.Namespace) -> None:
    """Compare methods on tables, or on the data of a model file."""
    job = read_job(arguments)
    if arguments.out:
        make_folder(arguments.out)
    table = compare_methods(
        job.truth or job.blocks,
        arguments.methods,
        families=job.settings.get("families"),
        holdout=arguments.holdout,
        random_state=arguments.seed,
        progress=not arguments.quiet,
    )
    ran, messages = table[table["status"] == "ok"], table[table["message"] != ""].drop_duplicates("method")
    if arguments.out:
        with staged(arguments.out) as stage:
            write_csv(table, stage("comparison.csv"), index=False)
            figure = plots.comparison(table).get_figure(root=True)
            assert figure is not None
            figure.savefig(stage("comparison.png"), dpi=144)
    if ran.empty:
        raise ValueError(f"Every method failed. {messages['method'].iloc[0]}: {messages['message'].iloc[0]}")
    if not arguments.quiet:
        shown = ran.drop(columns=["status", "message"]).dropna(axis=1, how="all")
        print(shown.to_string(index=False, float_format="{:.3f}".format, na_rep="·"))
        print("\nloss is the held-out deviance over that of the column means: lower is better, and 1 is no skill.")
        for row in messages.itertuples():
            print(f"{row.method} {'failed' if row.status == 'failed' else 'warned'}: {row.message}")

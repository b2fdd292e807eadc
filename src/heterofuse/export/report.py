"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from html import escape
from importlib.metadata import version
from typing import Any

import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heterofuse import plots
from heterofuse._utils.ids import label
from heterofuse._utils.paths import PathLike, atomic_path
from heterofuse.analysis.associations import aligned_metadata, associations
from heterofuse.bayes.compat import groups_of
from heterofuse.bayes.intervals import intervals
from heterofuse.estimators.base import Model
from heterofuse.results.summary import html_table

LEADING = 4  # components that get plots of their own
MOST_MAPPED = 40
MOST_LISTED = 200
DPI = 144
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1150px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd } h3 { margin-bottom: .2em }
img { max-width: 100%; vertical-align: top; margin: .4em .8em .4em 0 }
.wide { overflow-x: auto } summary { cursor: pointer; color: #0072B2 } footer { margin-top: 3em; color: #666 }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2em .8em; text-align: right; border-bottom: 1px solid #eee } tbody th { text-align: left }
.warning { background: #fff6e0; border-left: 4px solid #E69F00; padding: .4em .8em }
"""


def write_report(
    model: Model,
    path: PathLike,
    *,
    labels: Any = None,
    color: str | None = None,
    posterior: Any = None,
    truth: pd.DataFrame | None = None,
) -> None:
    """Write the data, the structure, the plots and the warnings as one HTML file that needs nothing else.

    Parameters
    ----------
    labels : DataFrame or Series, optional
        Sample metadata, which is tested against the components and colours the scores.
    color : str, optional
        The column to colour by. By default each plot takes the one most associated with its components.
    posterior : result of ``sample``, optional
        Adds the uncertainty.
    truth : DataFrame, optional
        A table from :func:`heterofuse.structure_recovery`.
    """
    labels = None if labels is None else aligned_metadata(labels, model.scores_.index)
    check_colour(labels, color)
    summary = model.summary()
    body = "\n".join(_sections(model, labels, color, posterior, truth))
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(summary.title)}</title><style>{STYLE}</style></head>\n<body><h1>{escape(summary.title)}</h1>\n{body}\n"
        f"<footer>heterofuse {version('heterofuse')}</footer></body></html>\n"
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def check_colour(labels: pd.DataFrame | None, color: str | None) -> None:
    """Refuse a colour that is no column of the labels."""
    if color is not None and (labels is None or color not in labels):
        raise ValueError(
            f"To colour by {color!r}, pass labels with that column; they have {[] if labels is None else list(labels)}."
        )


def _sections(
    model: Model, labels: pd.DataFrame | None, color: str | None, posterior: Any, truth: pd.DataFrame | None
) -> Iterator[str]:
    summary, facts = model.summary(), {} if posterior is None else groups_of(posterior)["posterior"].attrs
    blocks, components = summary.tables()
    for note in [*summary.notes, *facts.get("warnings", "").splitlines()]:
        yield f'<p class="warning">{escape(note)}</p>'
    yield f"<h2>Data</h2>{_table(blocks)}{_image(plots.missing, model, alt='Which samples have which blocks')}"
    yield from _details_of_data(model)
    yield "<h2>Structure</h2><p>Each component's share of each block's variance, or of its deviance outside"
    yield "Gaussian blocks. A blank is an exact zero."
    yield f"The map has the {MOST_MAPPED} strongest components.</p>" if len(components) > MOST_MAPPED else "</p>"
    yield _image(plots.variance_explained, model, top=MOST_MAPPED, alt="Variance explained by block and component")
    yield f"<details><summary>Every component</summary>{_table(components)}</details>" * bool(len(components))
    if model.covariate_variance_explained_.shape[1]:
        yield f"<h3>Covariates</h3>{_table(model.covariate_variance_explained_.map('{:.1%}'.format))}"
    if truth is not None:
        yield f"<h3>Beside the simulation's truth</h3>{_table(truth.map(_figure))}"
    if posterior is not None:
        yield from _uncertainty(model, posterior, facts)
    if len(components):
        yield from _components(model, labels, color, posterior)
    yield "<h2>The fit</h2>"
    yield "" if model.cv_results_ is None else _image(plots.selection, model, alt="Held-out loss against λ")
    yield _image(plots.convergence, model, alt="Convergence")
    settings = pd.Series(
        {name: value for name, value in model.get_params().items() if name != "checkpoint"}, dtype=object
    )
    yield f"<details><summary>Settings</summary>{_table(settings.map(repr).to_frame('value'))}</details>"


def _details_of_data(model: Model) -> Iterator[str]:
    lists = {"Samples set aside, having no data": list(map(label, model.set_aside_["samples"]))}
    for name, block in model.result_.alignment.blocks.items():
        lists[f"Constant or empty features of {name}"] = list(map(label, model.set_aside_["features"][name]))
        lists[f"Features of {name} read as 0 and 1"] = [
            f"{feature} ({', '.join(levels)})" for feature, levels in block.levels.items()
        ]
    for title, items in lists.items():
        if items:
            shown = ", ".join(items[:MOST_LISTED]) + ", …" * (len(items) > MOST_LISTED)
            yield f"<details><summary>{escape(title)}: {len(items)}</summary><p>{escape(shown)}</p></details>"


def _uncertainty(model: Model, posterior: Any, facts: dict[str, Any]) -> Iterator[str]:
    sizes = groups_of(posterior)["posterior"].sizes
    method = "the Laplace approximation" if facts["method"] == "laplace" else f"NUTS ({facts['method']})"
    yield f"<h2>Uncertainty</h2><p>{sizes['chain']} × {sizes['draw']} draws by {escape(method)}. "
    if "max_rhat" in facts:
        yield f"R-hat is at most {facts['max_rhat']:.3f},"
        yield f"and the effective sample size at least {facts['min_ess']:.0f}."
    given = "λ, the number of components" + ", and which blocks each is in" * (facts["structure"] == "selected")
    yield f"Ellipses and intervals hold 90%, given the families, {given}.</p>"
    if model.n_components_:
        table = intervals(posterior, "variance_explained").query("upper > 0")
        spans = table.assign(
            span=[f"{low:.1%} to {high:.1%}" for low, high in zip(table["lower"], table["upper"], strict=True)]
        )
        spans = spans.pivot(index="component", columns="block", values="span").reindex(model.scores_.columns[:10])
        yield f"<p>The variance that the leading components explain:</p>{_table(spans.fillna('·'))}"


def _components(model: Model, labels: pd.DataFrame | None, color: str | None, posterior: Any) -> Iterator[str]:
    leading, tests = list(model.scores_.columns[:LEADING]), None if labels is None else associations(model, labels)
    yield "<h2>Scores</h2>"
    for first in range(0, max(1, len(leading) - 1), 2):
        pair = leading[first : first + 2]
        best = color or (
            None if tests is None else next(iter(tests.loc[tests["component"].isin(pair), "variable"]), None)
        )
        colours = None if labels is None or best is None else labels[best]
        yield _image(
            plots.scores, model, *pair, color=colours, posterior=posterior, alt=f"Scores on {' and '.join(pair)}"
        )
    if tests is not None:
        yield f"<h2>Associations with the labels</h2>{_image(plots.associations, tests, alt='Associations')}"
        strongest = tests.head(10).set_index("component").round({"effect": 2})
        yield _table(strongest.assign(**{key: strongest[key].map("{:.1e}".format) for key in ("p_value", "q_value")}))
    yield "<h2>Largest loadings</h2>"
    for component in leading:
        yield f"<h3>{component}</h3>"
        for block in model.variance_explained_[component].where(model.structure_[component]).dropna().nlargest(4).index:
            yield _image(
                plots.loadings,
                model,
                component,
                block,
                top=10,
                posterior=posterior,
                alt=f"Loadings of {component} in {block}",
            )


def _figure(value: float) -> str:
    return "·" if pd.isna(value) else f"{value:.3g}"


def _table(frame: pd.DataFrame) -> str:
    return f'<div class="wide">{html_table(frame.rename_axis(index=None, columns=None))}</div>'


def _image(plot: Callable[..., Axes], *arguments: Any, alt: str, **options: Any) -> str:
    with warnings.catch_warnings(), pyplot.ioff():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in the browser's fonts
        figure, stream = plot(*arguments, **options).figure, io.BytesIO()
        assert isinstance(figure, Figure)
        figure.savefig(stream, format="png", dpi=DPI, metadata={"Software": None})
        pyplot.close(figure)
    source = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{escape(alt)}" width="{figure.get_figwidth() * 84:.0f}" src="data:image/png;base64,{source}">'

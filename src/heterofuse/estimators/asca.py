"""ANOVA simultaneous component analysis of a designed study (Smilde et al. 2005), for blocks of any family."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.checks import check_number, make_rng
from heterofuse._utils.ids import some
from heterofuse._utils.limits import check_dense_size
from heterofuse._utils.progress import Progress
from heterofuse.blocks.block import Block
from heterofuse.blocks.inputs import Layer, union_of_samples
from heterofuse.blocks.missing_words import with_gaps
from heterofuse.designs.formula import Coding, column_of, span
from heterofuse.designs.term_tests import BlockTests
from heterofuse.errors import DataError
from heterofuse.estimators.base import Model, fitted
from heterofuse.estimators.pipeline import fit_penalised, unchosen_prior
from heterofuse.estimators.posterior_mixin import PosteriorMixin
from heterofuse.estimators.settings import Settings
from heterofuse.families import Family
from heterofuse.results.new_samples import NewSamples, match, place
from heterofuse.results.result import FitResult, component_names
from heterofuse.selection.cross_validation import cross_validate


def _term_frames(fit: FitResult, kind: str) -> dict[str, pd.DataFrame]:
    arrays = {term: fit.extras[f"{kind}_{number}"] for number, term in enumerate(fit.extras["term_names"])}
    return {
        term: pd.DataFrame(own, fit.alignment.samples, component_names(own.shape[1]), copy=True)
        for term, own in arrays.items()
    }


def _term_loadings(fit: FitResult) -> dict[str, dict[str, pd.DataFrame]]:
    def frame(number: int, index: int, block: Block) -> pd.DataFrame:
        values = fit.extras[f"loadings_{number}_{index}"]
        return pd.DataFrame(values, block.features, component_names(values.shape[1]), copy=True)

    blocks = list(enumerate(fit.alignment.blocks.values()))
    return {
        term: {block.name: frame(number, index, block) for index, block in blocks}
        for number, term in enumerate(fit.extras["term_names"])
    }


class ASCA(PosteriorMixin, Model):
    """Split each block's variation by the terms of a design, with components and a permutation test for each term.

    What the design leaves is fitted as by :class:`PESCA`, so ``scores_`` and ``loadings_`` are residual components.

    Parameters
    ----------
    formula : str, default ""
        The design's columns, joined by ``+``, ``*`` and ``:``. A column of numbers is a slope, and ``C(dose)`` makes
        it a factor.
    subject : str, optional
        The column that says which samples are repeated measures of one subject.
    families : name, family or mapping, optional
        Each block's family, as for :class:`PESCA`. Those left out are detected.
    n_permutations : int, default 999
        The least p-value is one over one more than this.
    n_components : int, optional
        The most residual components; 100 by default.
    scale : {"noise", "std", None}, default "noise"
        What each Gaussian feature is divided by for the residual components. The tests weigh all features alike.
    size_factors : "auto", bool or mapping, default "auto"
        Each sample's depth in count blocks.
    max_iter : int, default 2000
        The most iterations.
    tol : float, default 1e-5
        The relative gain of an iteration at which the fit stops.
    random_state : int, Generator or None, default 0
        The seed of the permutations and of the fit.
    progress : bool, default True
        Whether long fits show a progress bar.

    Attributes
    ----------
    tests_ : DataFrame
        A row for each ``term`` and ``block``: the share ``explained`` of its variance or deviance, the ``p_value``
        and the pseudo-F ``statistic``.
    term_scores_, term_effects_ : dict
        For each term, samples × its components: where each sample lies, and where its levels alone would put it.
    term_loadings_ : dict
        For each term and then each block, features × components, for standardised features.

    Examples
    --------
    >>> import numpy as np, pandas as pd, heterofuse as hf
    >>> design = pd.DataFrame({"diet": np.repeat(["a", "b"], 10), "sex": ["f", "m"] * 10})
    >>> values = np.random.default_rng(0).normal(size=(20, 8)) + 2 * (design[["diet"]] == "a").to_numpy()
    >>> hf.ASCA("diet + sex").fit(values, design=design).tests_.query("p_value < 0.01")["term"].tolist()
    ['diet']
    """

    dispersion = "auto"

    def __init__(
        self,
        formula: str = "",
        *,
        subject: str | None = None,
        families: Mapping[str, str | Family] | str | Family | None = None,
        n_permutations: int = 999,
        n_components: int | None = None,
        scale: str | None = "noise",
        size_factors: Any = "auto",
        max_iter: int = 2000,
        tol: float = 1e-5,
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.formula = formula
        self.subject = subject
        self.families = families
        self.n_permutations = n_permutations
        self.n_components = n_components
        self.scale = scale
        self.size_factors = size_factors
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.progress = progress

    lam_ = fitted(lambda fit: {name: block.lam for name, block in fit.blocks.items()})
    tests_ = fitted(lambda fit: pd.DataFrame(fit.extras["tests"]))
    term_scores_ = fitted(partial(_term_frames, kind="scores"))
    term_effects_ = fitted(partial(_term_frames, kind="effects"))
    term_loadings_ = fitted(_term_loadings)
    design_ = fitted(lambda fit: pd.DataFrame(fit.extras["design"], fit.alignment.samples))

    def fit(self, blocks: Any, y: Any = None, *, design: Any = None, **options: Any) -> Self:
        """Test the terms, and find their components and the residual ones.

        Parameters
        ----------
        blocks : mapping, MuData or table
            As for :meth:`PESCA.fit`.
        y : DataFrame, optional
            The design, if it is not given by name.
        design : DataFrame
            The formula's columns, indexed by sample id.
        **options
            ``layer`` and the remedies of :meth:`PESCA.fit`.
        """
        if options.pop("covariates", None) is not None:
            raise DataError("ASCA takes no covariates. Add them to the design and to the formula.")
        return super().fit(blocks, covariates=y if design is None else design, **options)

    def _fit(self, blocks: dict[str, Block], init: Any, covariates: Any) -> FitResult:
        check_number("n_permutations", self.n_permutations, 1, whole=True)
        design = _design_of(covariates, union_of_samples(blocks))
        check_dense_size(
            "ASCA's matrix", (len(design), sum(len(own.features) for own in blocks.values())), "Use top_features"
        )
        coding = Coding.of(self.formula, design)
        subjects = None if self.subject is None else pd.factorize(column_of(design, self.subject), sort=True)[0]
        columns = coding.columns(design)
        settings = Settings.of(
            self, dispersion="auto", cv=1, split="random", n_jobs=None, accelerate=True, checkpoint=None
        )
        settings = replace(settings, init=init, covariates=_independent(_as_frame(columns, design.index)))
        fit = fit_penalised(blocks, unchosen_prior, partial(cross_validate, two_level=True), settings)
        extras = self._test(fit, columns, subjects) | {
            "coding": [coding.terms, dict(coding.levels), dict(coding.centres)],
            "design": design[list(coding.levels)].to_dict("list"),
        }
        return replace(fit, extras=extras)

    def _test(self, fit: FitResult, columns: Mapping[str, Array], subjects: Array | None) -> dict[str, Any]:
        order, problem, rng, rows = fit.alignment.order, fit.problem(), make_rng(self.random_state), []
        columns = {term: own[order] for term, own in columns.items()}
        testers = {
            name: BlockTests(
                problem.only(index),
                fit.blocks[name].scale[fit.alignment.columns[name]],
                columns,
                None if subjects is None else subjects[order],
            )
            for index, name in enumerate(fit.alignment.names)
        }
        extras: dict[str, Any] = {"term_names": list(columns)}
        with Progress(self.progress) as report:
            for number, term in enumerate(columns):
                tests = {name: tester.test(term, self.n_permutations, rng) for name, tester in testers.items()}
                rows += [
                    (term, name, tests[name].explained, tests[name].p_value, tests[name].statistic)
                    for name in fit.blocks
                ]
                extras |= _term_components(
                    fit, number, term, columns, {name: own.residuals for name, own in tests.items()}
                )
                report("Testing the terms", len(columns))
        table = pd.DataFrame(rows, columns=["term", "block", "explained", "p_value", "statistic"])
        return extras | {"tests": table.to_dict("list")}

    def transform(  # type: ignore[override]
        self, blocks: Any, *, design: Any = None, size_factors: Any = None, layer: Layer = None
    ) -> pd.DataFrame:
        """The residual scores of samples, given their rows of the ``design``."""
        covariates = self._covariates(design)
        return self._as_scores(place(match(self._fitted, blocks, covariates, size_factors, layer), self._score_rows))

    def _new_samples(self, blocks: Any, covariates: Any, size_factors: Any, layer: Layer) -> NewSamples | None:
        """``predict`` and ``impute`` take new samples' design as their ``covariates``."""
        return super()._new_samples(
            blocks, None if blocks is None else self._covariates(covariates), size_factors, layer
        )

    def _covariates(self, design: Any) -> pd.DataFrame:
        design = _design_of(design, None)
        return _as_frame(Coding(*self._fitted.extras["coding"]).columns(design), design.index)


def _design_of(design: Any, samples: pd.Index | None) -> pd.DataFrame:
    design = design.to_frame() if isinstance(design, pd.Series) else design
    if not isinstance(design, pd.DataFrame):
        raise DataError(
            "ASCA needs the design: a frame of the formula's columns, indexed by sample id (--labels FILE)."
        )
    if design.index.has_duplicates:
        raise DataError(f"The design lists the sample {some(design.index[design.index.duplicated()])} twice. Keep one.")
    if samples is not None and len(absent := samples[~samples.isin(design.index)]):
        raise DataError(f"The design has no row for {len(absent)} samples ({some(absent)}). Index it by sample id.")
    return with_gaps(design if samples is None else design.loc[samples]).rename(columns=str)


def _as_frame(columns: Mapping[str, Array], samples: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        {f"{term} {number}": own for term, block in columns.items() for number, own in enumerate(block.T, 1)}, samples
    )


def _independent(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that those before them determine, as where a combination of levels has no sample."""
    basis, kept = np.full((len(frame), 1), len(frame) ** -0.5), list[str]()
    for name in frame:
        new = span(frame[[name]].to_numpy(), beyond=basis)
        basis, kept = np.hstack([basis, new]), kept + [name] * new.shape[1]
    if len(kept) + 2 > len(frame):
        raise DataError(
            "The formula fits every sample exactly, so nothing can be tested. Leave out its last interaction."
        )
    return frame[kept]


def _term_components(
    fit: FitResult, number: int, term: str, columns: Mapping[str, Array], residuals: Mapping[str, Array]
) -> dict[str, Array]:
    """The SVD of the term's effect on all blocks, and each sample's residuals projected on it."""
    alignment, stacked = fit.alignment, np.hstack(list(residuals.values()))
    others = [own for name, own in columns.items() if not set(term.split(":")) <= set(name.split(":"))]
    basis = span(columns[term], beyond=span(np.ones((len(stacked), 1)), *others))
    _, values, right = np.linalg.svd(basis.T @ stacked, full_matrices=False)
    right = right.T * np.where(np.sum(right**3, axis=1) < 0, -1, 1)
    arrays = {}
    for kind, own in (("scores", stacked @ right), ("effects", basis @ (basis.T @ stacked) @ right)):
        arrays[f"{kind}_{number}"] = np.zeros((len(alignment.samples), len(values)))
        arrays[f"{kind}_{number}"][alignment.order] = own
    for name, own in zip(
        residuals, np.split(right, np.cumsum([own.shape[1] for own in residuals.values()])), strict=False
    ):
        key = f"loadings_{number}_{list(fit.blocks).index(name)}"
        arrays[key] = np.zeros((len(alignment.blocks[name].features), len(values)))
        arrays[key][alignment.columns[name]] = own
    return arrays

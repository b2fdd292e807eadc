"""The PyMC side of a model whose penalty is a prior."""

from __future__ import annotations

from typing import Any, cast

from heterofuse._utils.checks import check_choice, check_number, make_rng
from heterofuse._utils.progress import Progress
from heterofuse.bayes.request import Request
from heterofuse.bayes.target import Target
from heterofuse.estimators.base import Model


class PosteriorMixin:
    """Sampling, for a model whose fit is a posterior mode. It holds no state."""

    progress: bool

    def to_pymc(
        self, *, structure: str = "selected", sample_dispersion: bool = False, offset_sd: float | None = None
    ) -> Any:
        """The same model in PyMC. Its initial point is the fit, which is its mode.

        Parameters
        ----------
        structure : {"selected", "free"}
            Whether loadings that the fit set to zero stay zero.
        sample_dispersion : bool
            Give each Gaussian block's noise variance a log-uniform prior, in place of its estimate.
        offset_sd : float, optional
            Give the offsets a normal prior of this standard deviation, in place of a flat one. It is
            centred on 0 on the link scale; in a Gaussian block, on the feature's mean, in units of
            its standard deviation.

        Returns
        -------
        pymc.Model
            With ``scores``, ``loadings_<block>`` and ``offsets_<block>`` in the data's units, and the
            observed variables ``data_<block>``.
        """
        from heterofuse.bayes.model import build_model

        return build_model(self._target(structure, sample_dispersion, offset_sd))

    def sample(
        self,
        draws: int = 500,
        tune: int = 500,
        chains: int = 2,
        random_seed: int | None = None,
        *,
        method: str = "nuts",
        sampler: str | None = None,
        structure: str = "selected",
        sample_dispersion: bool = False,
        offset_sd: float | None = None,
        theta: bool = False,
        log_likelihood: bool = False,
        posterior_predictive: bool | str = False,
        cores: int | None = None,
        target_accept: float = 0.8,
        max_treedepth: int | None = None,
        max_memory: float | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Draw from the posterior, given λ, the number of components and, by default, their structure.

        Parameters
        ----------
        draws, tune, chains : int
        random_seed : int, optional
        method : {"nuts", "laplace"}
            ``"laplace"`` is a quick Gaussian approximation with the same output.
        sampler : {"nutpie", "pymc"}, optional
            By default nutpie if it is installed.
        structure, sample_dispersion, offset_sd
            See :meth:`to_pymc`.
        theta : bool
            Keep each draw's Θ, as ``theta_<block>``.
        log_likelihood : bool
            Keep each observed cell's log-likelihood, for ``arviz.loo``.
        posterior_predictive : bool or "missing"
            Draw new data for every cell, or for the missing cells alone.
        cores, target_accept, max_treedepth
            Passed to NUTS. The depth is 10 by default, and 7 where the sampler has over 10,000
            coordinates, to bound the time.
        max_memory : float, optional
            In bytes; by default what is available. A run that needs more is refused at once.
        progress : bool, optional
            By default, the estimator's setting.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses. The draws are aligned to the fit, in the data's units.
        """
        from heterofuse.bayes.sampling import sample

        for name, value, lowest in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
            check_number(name, value, lowest, whole=True)
        for name, limit in (("cores", cores), ("max_treedepth", max_treedepth)):
            if limit is not None:
                check_number(name, limit, 0, whole=True)
        check_choice("method", method, ["nuts", "laplace"])
        check_choice("sampler", sampler, [None, "nutpie", "pymc"])
        check_number("target_accept", target_accept, 0.01, 0.9999)
        if not isinstance(posterior_predictive, bool):
            check_choice("posterior_predictive, if not True or False,", posterior_predictive, ["missing"])
        shown = self.progress if progress is None else progress
        request = Request(
            draws=draws,
            tune=tune,
            chains=chains,
            method=method,
            sampler=sampler,
            theta=theta,
            log_likelihood=log_likelihood,
            posterior_predictive=posterior_predictive,
            cores=cores,
            target_accept=target_accept,
            max_treedepth=max_treedepth,
            max_memory=max_memory,
            progress=shown,
        )
        with Progress(shown) as report:
            return sample(self._target(structure, sample_dispersion, offset_sd), request, make_rng(random_seed), report)

    def _target(self, structure: str, sample_dispersion: bool, offset_sd: float | None) -> Target:
        check_choice("structure", structure, ["selected", "free"])
        if offset_sd is not None:
            check_number("offset_sd", offset_sd, 1e-6)
        fit = cast(Model, self)._fitted
        assert fit.prior is not None
        return Target(fit, fit.prior, structure == "free", sample_dispersion, offset_sd)

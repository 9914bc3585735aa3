"""The model's way into the Bayesian fit."""

from typing import Any

import numpy as np

from gacm_sm._bayes.chain import Schedule
from gacm_sm._fitting.procedure import Estimator
from gacm_sm._messages import check_count
from gacm_sm._results.bayes.fitting import fit_posterior
from gacm_sm._results.bayes.results import BayesResults
from gacm_sm._runtime import blas_threads, count_workers


class FitsBayes:
    """Gives the model ``fit_bayes``."""

    def fit_bayes(
        self: Any,
        draws: int = 1000,
        chains: int = 4,
        prior: dict[str, Any] | None = None,
        selected: Any = None,
        seed: int | None = None,
        *,
        warmup: int = 250,
        variance: str = "auto",
        n_jobs: int = 1,
        progress: bool = True,
    ) -> BayesResults:
        """Sample the posterior of which SNPs have an effect, what it varies with, and its curves.

        Parameters
        ----------
        draws : int
            The draws that each chain keeps.
        chains : int
        prior : dict, optional
            Any of these:

            ``"expected_snps"`` : float
                The expected number of SNPs with an effect; 1 by default.
            ``"weights"`` : dict, Series or array_like
                Each SNP's prior odds relative to the others', as from annotations. SNPs that are
                not named get 1, and 0 keeps a SNP out.
            ``"effect_size"`` : float or (float, float)
                The prior SD of the effect of one SD of a SNP on the link's scale, or the range
                within which it is learned. By default from two standard errors to the spread of
                the outcome.
            ``"smoothness"`` : float
                From 0, where rough and smooth curves are equally probable, to 4; 1 is the scaling
                of the penalized fit. By default each curve chooses among a few.
        selected : list of str, optional
            Skip selection, and hold these SNPs in the model. What they vary with is still sampled.
        seed : int, optional
            The same seed gives the same draws, whatever ``n_jobs`` is.
        warmup : int
            The sweeps in which each chain tunes itself, before it keeps any.
        variance : {"auto", "family"}
            As in :meth:`fit`. What "auto" learns is held fixed while the chains run.
        n_jobs : int
            Worker processes for the chains; -1 for all cores.
        progress : bool
            Show a progress bar on long work, on a terminal.

        Returns
        -------
        BayesResults

        Warns
        -----
        ConvergenceWarning
            If the chains disagree, or hold too few effective draws.
        """
        for name, value, least in (("draws", draws, 10), ("chains", chains, 1)):
            check_count(name, value, least)
        check_count("warmup", warmup, 10)
        if seed is not None:
            check_count("seed", seed, 0)
        prepared, workers = self._data(), count_workers(n_jobs)
        schedule, rng = Schedule(chains, warmup, draws), np.random.default_rng(seed)
        with blas_threads(None, prepared.size):
            posterior, *parts = fit_posterior(
                prepared,
                schedule,
                prior,
                selected,
                Estimator(variance=variance),
                rng,
                workers,
                progress,
            )
        return posterior._results(type(self), *parts)  # type: ignore[arg-type]

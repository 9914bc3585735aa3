"""The model: checks its arguments and hands the work down."""

import numbers
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel
from statsmodels.genmod.families import Family

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.bayes import fit_bayes
from gacm_sm._analysis.compare import Comparison, compare
from gacm_sm._analysis.fit import Oracle, fit
from gacm_sm._analysis.path import Path, Weights, trace_path
from gacm_sm._analysis.prepare import prepare
from gacm_sm._analysis.scan import scan
from gacm_sm._analysis.scores import Ranges, scores
from gacm_sm._bayes.chain import Schedule
from gacm_sm._design.arrays import ColumnsLike, tabulate
from gacm_sm._design.background import BackgroundLike
from gacm_sm._design.coordinates import scaled_basis
from gacm_sm._design.formula import SplineOptions, parse_formula
from gacm_sm._design.people import SnpsLike
from gacm_sm._design.relatives import KinshipLike
from gacm_sm._design.sample import RowOptions
from gacm_sm._design.tensor import Design
from gacm_sm._design.variables import PerRow, TableLike, as_table
from gacm_sm._estimation.estimator import Estimator
from gacm_sm._messages import UnavailableError, WrongTypeError, check_count, counted
from gacm_sm._records.data import ModelData
from gacm_sm._records.scores import Scores
from gacm_sm._results.base import describe
from gacm_sm._results.bayesian import BayesResults
from gacm_sm._results.two_step import GACMResults
from gacm_sm._runtime import blas_threads, count_workers, require_memory
from gacm_sm._runtime.cluster import Client, on_cluster
from gacm_sm._runtime.threads import without_blas_threads
from gacm_sm._selection.stages import SelectionOptions
from gacm_sm._typing import ArrayLike, OneOrMore


class GACM(LikelihoodModel):
    """A generalized additive coefficient model.

    With link g, SNPs T, environments x and covariates W::

        g(E y) = offset + W b + sum_k f_k(x_k) + sum_l {a_l0 + sum_k a_lk(x_k)} T_l

    The curves f_k and a_lk are splines with mean zero. :meth:`fit` selects the SNPs and estimates
    their curves. Most users start from :meth:`from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome: numbers, Booleans or two-level text; for the binomial also two columns, of
        successes and failures.
    snps : DataFrame, Genotypes, path or array
        People by SNPs, or any other numeric columns to select among. NaN is a missing call.
    env : array_like or None
        Continuous environments, a column each. Unnamed ones are ``env0``, ``env1``, ...
    exog : array_like, optional
        Covariates. The model always has an intercept; a column of ones is taken to be it.
    family : statsmodels family, optional
        Gaussian by default.
    linear : array_like, optional
        Modifiers that enter each SNP's effect linearly; text columns are categorical.
    offset, exposure, var_weights, freq_weights : array_like, optional
        As in statsmodels' GLM.
    groups : array_like, optional
        Each row's family, site or person. Selection allows for the correlation within a group,
        errors are cluster-robust, and folds and resamples take whole groups.
    kinship : matrix, path or "auto", optional
        The covariance, up to a factor, of a random effect: an array, a sparse matrix, a DataFrame
        labelled with sample IDs, or a file of GCTA, GEMMA, KING, plink2 or SAIGE. "auto" computes
        it from the SNPs; above 5,000 rows only for close relatives, and leaves the rest to the
        ``background``.
    random : {"auto", "intercept"}
        What ``groups`` and ``kinship`` may do. With "auto" each group, and the genes that relatives
        share, have a level, slopes and curves in the modifiers, as far as the data show them. With
        "intercept" they have a level only.
    background : "auto", bool, Genotypes or path
        The polygenic background: a prediction from all SNPs, which :meth:`scan` and :meth:`fit`
        allow for, leaving out the tested SNP's chromosome. "auto" uses it for a polygenic trait in
        a large study, with a note. Genotypes are other SNPs of the same people to fit it on.
    adjust : bool
        Add the covariates' interactions with each modifier and each selected SNP, so that a
        covariate that interacts cannot pass for an environment.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value, missing calls aside.
    n_knots : int, optional
        Interior knots of every default spline, in every step. By default they follow the sample
        size, and the second step chooses among several.
    degree : int
        The degree of the default splines.
    basis : {"orthonormal", "paper"}
        "paper" is the centred B-spline basis as printed, which selects far worse.

    Attributes
    ----------
    endog, exog : ndarray
        The outcome, and the intercept, covariates and main effects, of the rows used.
    snp_names, env_names : list of str
    """

    _model_data: ModelData | None

    def __init__(
        self,
        endog: ArrayLike,
        snps: SnpsLike,
        env: ColumnsLike,
        exog: ColumnsLike = None,
        family: Family | None = None,
        *,
        linear: ColumnsLike = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        var_weights: PerRow = None,
        freq_weights: PerRow = None,
        groups: PerRow = None,
        kinship: KinshipLike = None,
        random: str = "auto",
        background: BackgroundLike = "auto",
        adjust: bool = False,
        missing: str = "drop",
        n_knots: int | None = None,
        degree: int = 3,
        basis: str = "orthonormal",
    ) -> None:
        splines = SplineOptions(n_knots, degree, basis)
        formula, data = tabulate(endog, env, exog, linear, splines, snps)
        rows = RowOptions(
            offset,
            exposure,
            var_weights,
            freq_weights,
            groups,
            kinship,
            missing,
            random=random,
            background=background,
        )
        self._attach(prepare(formula, data, snps, {}, family, rows, adjust))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        family: Family | None = None,
        *,
        snps: SnpsLike | None = None,
        id: str | None = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        var_weights: PerRow = None,
        freq_weights: PerRow = None,
        groups: PerRow = None,
        kinship: KinshipLike = None,
        random: str = "auto",
        background: BackgroundLike = "auto",
        adjust: bool = False,
        missing: str = "drop",
        subset: ArrayLike | None = None,
        eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment = 0,
    ) -> "GACM":
        """Make a model from a formula such as ``"y ~ gacm(snps, env=[sleep, dbp]) + C(sex)"``.

        Parameters
        ----------
        formula : str
            A patsy formula with one term ``gacm(snps, env=[...], linear=[...])``, which also takes
            ``n_knots``, ``degree`` and ``basis`` as :class:`GACM` does. ``env`` holds columns,
            expressions, or ``bs``, ``cr`` and ``cc`` terms.
        data : DataFrame or dict
            The outcome, environments and covariates.
        family : statsmodels family, optional
            Gaussian by default.
        snps : list of str, DataFrame, Genotypes, path or array, optional
            The SNPs, instead of looking up the formula's name for them. A list names columns of
            ``data``.
        id : str, optional
            The column of sample IDs to join the genotypes on. Without it a DataFrame of SNPs is
            aligned on the index, and anything else by position.
        offset, exposure, var_weights, freq_weights : str or array_like, optional
            As in statsmodels' GLM, or the name of a column.
        groups, kinship, random, background, adjust
            As in :class:`GACM`; ``groups`` may name a column. With it, IDs may repeat.
        missing : {"drop", "raise"}
            What to do with rows that have a missing value, missing calls aside.
        subset : array_like, optional
            The rows to use: a Boolean mask, or index labels.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where to look up names that are not columns: that many frames above the caller, or -1
            for nowhere.

        Returns
        -------
        GACM
        """
        if eval_env is None or isinstance(eval_env, numbers.Integral):
            depth = eval_env or 0
            eval_env = {} if depth < 0 else patsy.EvalEnvironment.capture(depth, reference=1)
        caller: Any = getattr(eval_env, "namespace", eval_env)
        table = as_table(data)
        parsed, snps = parse_formula(formula, table, caller, snps)
        rows = RowOptions(
            offset,
            exposure,
            var_weights,
            freq_weights,
            groups,
            kinship,
            missing,
            id,
            subset,
            random,
            background,
        )
        model = cls.__new__(cls)
        model._attach(prepare(parsed, table, snps, caller, family, rows, adjust))
        return model

    @property
    def snp_names(self) -> list[str]:
        return list(self._data().names)

    def design(
        self, snps: OneOrMore, *, full: bool = False, standardize: bool = False
    ) -> pd.DataFrame:
        """The dense design of a few SNPs: each one times 1 and every modifier column.

        Parameters
        ----------
        snps : str or list of str
            The SNPs' names.
        full : bool
            Put the intercept, covariates and main effects first. A GLM on the full design is the
            first step of the estimate, without its prior.
        standardize : bool
            Give the SNPs' columns as selection penalizes them: SNPs centred and scaled, rough
            spline columns scaled down. By default SNPs are as given, missing calls imputed.

        Returns
        -------
        DataFrame
            A row for each person used. The splines are the first step's, so they go with the
            ``params`` of ``fit(knots="first")`` only. Any fit's own design is ``res.model.exog``.
        """
        data = self._data()
        own, columns = data.coordinates, data.locate(snps, "design")
        bases = own.selection_bases if standardize else own.first_bases
        names = data.layout.names(bases, list(data.names[columns]), standardize)
        require_memory(3 * len(names) * len(own.share), "This design", "Ask for fewer SNPs.")
        design = data.layout.design(own.columns, bases, data.snps.raw(columns))
        if standardize:
            design = Design(
                design.base, data.snps.take(columns), scaled_basis(len(own.share), own.tested)
            )
        table = pd.DataFrame(design[:], index=data.sample.labels, columns=names)
        return table if full else table.iloc[:, design.base.shape[1] :]

    def fit(
        self,
        method: str = "adaptive",
        criterion: str = "evidence",
        selected: OneOrMore | None = None,
        *,
        force: OneOrMore | None = None,
        search: bool | None = None,
        nu: float = SelectionOptions.nu,
        folds: int = SelectionOptions.folds,
        seed: int | None = SelectionOptions.seed,
        max_selected: int | None = None,
        min_correlation: float = 0.0,
        split: float | None = None,
        variance: str = "auto",
        prior_scale: float | str | None = "auto",
        knots: str = "auto",
        oracle: Oracle | None = None,
        maxiter: int = SelectionOptions.maxiter,
        tol: float = SelectionOptions.tol,
        n_jobs: int | None = None,
        progress: bool = True,
        client: Client | None = None,
    ) -> GACMResults:
        """Select SNPs, and estimate how their effects vary.

        Parameters
        ----------
        method : {"adaptive", "group"}
            The group lasso followed by the adaptive group lasso, or the first alone.
        criterion : {"evidence", "ebic", "ebic_edf", "bic", "cv"}
            What chooses among the sets on the path: the log marginal likelihood with a prior that
            allows for the number of SNPs, the paper's extended BIC as printed or on effective
            degrees of freedom, the BIC, or cross-validated deviance.
        selected : list of str, optional
            Skip selection and fit these SNPs.
        force : list of str, optional
            SNPs that are always in the model, unpenalized.
        search : bool, optional
            Finish by adding, dropping and swapping single SNPs while the evidence rises. On by
            default for the adaptive method with the evidence criterion.
        nu : float
            The weight of the number of SNPs in the extended BIC, from 0 to 1.
        folds : int
            The number of folds for ``criterion="cv"``.
        seed : int, optional
            Draws those folds, and the ``split``. Nothing else in a fit is random.
        max_selected : int, optional
            The most SNPs that selection may choose; reaching it gives a warning. By default 200, or
            2,000 beside the polygenic background.
        min_correlation : float
            The paper's filter: leave out SNPs less correlated than this with the outcome. It
            biases what follows, and gives a warning.
        split : float, optional
            Select on this fraction of the people and estimate on the others. Errors, bands and
            p-values then hold although the data chose the SNPs.
        variance : {"auto", "family"}
            "auto" models unequal variance, heavy tails, overdispersion and the negative binomial's
            alpha, wherever the data reject what the family assumes. "family" never does.
        prior_scale : "auto", float or None
            The SD, in logits or their like, of the Gaussian prior that keeps the estimate finite.
            "auto" is 2.5, with the curves' priors learned from the data. A number or None gives
            the two-step estimate, and None the paper's unpenalized one. It does not change the
            selection.
        knots : {"auto", "bic", "paper", "first"}
            "auto" offers many knots, and learns each curve's smoothness and size from the marginal
            likelihood. The others give the paper's two-step estimate, whose second step chooses
            each environment's knots: by BIC on the degrees of freedom that it fits, by the BIC as
            printed, or not at all. With a ``prior_scale`` or an ``oracle``, "auto" means "bic".
        oracle : Truth, optional
            A simulated study's ``truth``, for the oracle estimate: each environment's curves are
            fitted with the true value of everything else as the offset.
        maxiter : int
            The most sweeps of the group lasso at one penalty.
        tol : float
            Its largest optimality gap, as a fraction of the penalty.
        n_jobs : int, optional
            Threads for all the algebra; -1 for all cores. By default one for small studies, and
            the linear algebra library's choice for large ones.
        progress : bool
            Show a progress bar on long work, on a terminal.
        client : dask.distributed.Client, optional
            Runs the passes over the SNPs on its cluster, whose workers must see the genotype files.

        Returns
        -------
        GACMResults
        """
        if search is None:
            search = (method, criterion) == ("adaptive", "evidence")
        settings = SelectionOptions(
            method, criterion, search, nu, folds, seed, max_selected, maxiter, tol, min_correlation
        )
        estimator = Estimator(prior_scale, knots, variance)
        if oracle is not None and not hasattr(oracle, "_offsets"):
            raise WrongTypeError("oracle must be the truth of a study from gacm_sm.datasets.")
        data = self._data()
        threads = without_blas_threads(data.has_small_products)
        with blas_threads(n_jobs, data.size), threads, on_cluster(client):
            record = fit(data, settings, estimator, selected, force, split, oracle, progress)
        return GACMResults(type(self), record)

    def fit_bayes(
        self,
        draws: int | None = None,
        chains: int = 4,
        prior: dict[str, Any] | None = None,
        selected: OneOrMore | None = None,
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
        draws : int, optional
            The draws that each chain keeps. By default 1,000, and chains that have not mixed run on
            for up to eight times as long, thinned to that number.
        chains : int
            They start from different sets of SNPs.
        prior : dict, optional
            Any of these:

            ``"expected_snps"`` : float
                The expected number of SNPs with an effect; by default it is learned.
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
        extend, draws = draws is None, 1000 if draws is None else draws
        for name, value, least in (("draws", draws, 10), ("chains", chains, 1)):
            check_count(name, value, least)
        check_count("warmup", warmup, 10)
        if seed is not None:
            check_count("seed", seed, 0)
        data, workers = self._data(), count_workers(n_jobs)
        schedule, rng = Schedule(chains, warmup, draws), np.random.default_rng(seed)
        estimator = Estimator(variance=variance)
        with blas_threads(None, data.size):
            record = fit_bayes(
                data, schedule, prior, selected, estimator, rng, workers, progress, extend
            )
        return BayesResults._sparing(type(self), record)

    def path(
        self,
        lambdas: ArrayLike | None = None,
        weights: Weights = None,
        *,
        maxiter: int = SelectionOptions.maxiter,
        tol: float = SelectionOptions.tol,
        n_jobs: int | None = None,
        progress: bool = True,
        client: Client | None = None,
    ) -> Path:
        """The group lasso path alone.

        It minimizes ``deviance / (2 n) + lambda * sum_l weights[l] * norm(coef_l)`` on the columns
        of ``design(snps, full=True, standardize=True)``. The intercept, covariates and main
        effects are not penalized, unless they have no finite fit; then they get a weak prior.

        Parameters
        ----------
        lambdas : array_like, optional
            The penalties. By default 50, evenly in the logarithm from the largest at which a SNP
            enters to a hundredth of it, stopping once 100 SNPs are in.
        weights : array_like or Series, optional
            One for each SNP, 1 by default. Zero forces a SNP in and infinity keeps it out.
        maxiter, tol, n_jobs, progress, client
            As in :meth:`fit`.

        Returns
        -------
        Path
            With ``lambdas``, ``table``, ``coefs``, ``norms`` and ``linear_predictor``.
        """
        settings, data = SelectionOptions(maxiter=maxiter, tol=tol), self._data()
        with blas_threads(n_jobs, data.size), on_cluster(client):
            return trace_path(data, lambdas, weights, settings.maxiter, settings.tol, progress)

    def scan(
        self, *, n_jobs: int | None = None, progress: bool = True, client: Client | None = None
    ) -> pd.DataFrame:
        """Test every SNP on its own and estimate its effect, in one pass over the genotypes.

        The score tests hold under unequal variance, heavy tails and rare outcomes, and allow for
        the model's ``kinship`` or ``groups``.

        Parameters
        ----------
        n_jobs, progress, client
            As in :meth:`fit`.

        Returns
        -------
        DataFrame
            A row per SNP: its position, alleles, ``frequency``, ``n_called`` and ``n_carriers`` of
            the minor allele, both in people; why it is ``untested``, if it is; the ``n`` people,
            with ``n_cases`` for a binary outcome; and these.

            ``p_joint``
                Against no effect at all.
            ``p_main``
                Against no average effect.
            ``p_interaction``, ``p_nonlinear``
                Against an effect that is constant, or linear, in all modifiers. NaN where the
                model allows no more.
            ``p_variance``
                Against a variance that does not depend on the genotype.
            ``log10p_joint`` and its like
                The p-values' logarithms, which are negative and do not underflow.
            ``effect``, ``se``
                The average effect of one counted allele, on the scale of the link.
            ``slope[name]``, ``se_slope[name]``
                Its change with one unit of each modifier, in the model with straight lines.

            ``attrs["inflation"]`` has each column's genomic-control factor, and
            ``attrs["notes"]`` what the summary of a fit would say of the data.
        """
        data = self._data()
        with blas_threads(n_jobs, data.size), on_cluster(client):
            return scan(data, progress)

    def scores(
        self,
        ranges: Ranges | None = None,
        *,
        min_carriers: int = tuning.SHARED_CARRIERS,
        n_jobs: int | None = None,
        progress: bool = True,
        client: Client | None = None,
    ) -> Scores:
        """This cohort's summaries for :func:`meta_analyze`. They hold no row of any person.

        Parameters
        ----------
        ranges : dict
            For each environment, the lowest and highest value that all cohorts have agreed on, as
            in ``{"sleep": (4, 10)}``. Values beyond count as at the nearer end.
        min_carriers : int
            SNPs with fewer carriers of the minor allele are left out, as they might reveal them.
        n_jobs, progress, client
            As in :meth:`fit`.

        Returns
        -------
        Scores
            With ``save(path)``.
        """
        data = self._data()
        with blas_threads(n_jobs, data.size), on_cluster(client):
            return scores(data, ranges, min_carriers, progress)

    def compare(
        self,
        methods: OneOrMore | None = None,
        *,
        criterion: str = "evidence",
        folds: int | str | None = 5,
        reselect: bool = True,
        seed: int | None = 0,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Comparison:
        """Compare with the paper's rivals: who selects which SNPs, and how well each predicts.

        Parameters
        ----------
        methods : list of str, optional
            By default all of these.

            "adaptive", "group"
                This model, by the two methods of :meth:`fit`.
            "linear", "no interaction"
                Every curve a straight line; and constant SNP effects beside linear main effects.
            "first component"
                A varying-coefficient model on the environments' first principal component.
            "screening"
                A likelihood-ratio test of each SNP with its linear interactions, at 0.05 over the
                Cheverud-Nyholt number of effective tests. It takes the family as it stands.
            "main effects"
                The additive model without any SNP.
        criterion : {"evidence", "ebic", "ebic_edf", "bic", "cv"}
            As in :meth:`fit`.
        folds : int, "loo" or None
            For the prediction error, with the same folds for all. None skips it.
        reselect, seed, n_jobs, progress
            As in :meth:`GACMResults.cv_error`. The paper's table has ``folds="loo"`` and
            ``reselect=False``, which flatters the methods that select most.

        Returns
        -------
        Comparison
            With ``selected``, ``errors``, ``fittedvalues`` and ``table()``.
        """
        settings = SelectionOptions(criterion=criterion, search=criterion == "evidence", seed=seed)
        data = self._data()
        with blas_threads(None, data.size):
            return compare(data, methods, settings, folds, reselect, n_jobs, progress)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """The columns depend on the selection, so predict from the results."""
        raise NotImplementedError(
            "The model's columns depend on the SNPs and knots that a fit chooses. Use the results' "
            "predict(), llf and params; their design is res.model.exog."
        )

    loglike = score = hessian = information = predict

    def __repr__(self) -> str:
        if self._model_data is None:
            return "<GACM: data removed>"
        rows, snps = len(self._model_data.sample.rows), len(self._model_data.names)
        size = f"{counted(rows, 'row')}, {counted(snps, 'SNP')}"
        return f"<GACM: {self.formula or self.endog_names}; {type(self.family).__name__}, {size}>"

    def _attach(self, data: ModelData) -> None:
        columns, bases = data.coordinates.columns, data.coordinates.first_bases
        exog = data.layout.design(columns, bases, np.empty((0, len(data.sample.rows)))).base
        describe(
            self, data, data, pd.DataFrame(exog, data.sample.labels, data.layout.names(bases, []))
        )

    def _data(self) -> ModelData:
        if self._model_data is None:
            raise UnavailableError(
                "remove_data() took this model's data out. Make the model again."
            )
        return self._model_data

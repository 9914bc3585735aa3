"""The plot methods that every kind of results shares."""

from typing import Any

from gacm_sm._messages import check_count, warn
from gacm_sm._plots.curves import draw_by_genotype, draw_curves
from gacm_sm._plots.residuals import draw_residuals
from gacm_sm._results import pictures
from gacm_sm._results.bands import as_list
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted

MOST_PLOTTED = 12


class Plots:
    """Each method draws on ``ax``, or on new axes, and returns the matplotlib figure."""

    _estimates: Estimates
    _fitted: Fitted | None
    scb: Any

    def plot_curves(
        self, snp: Any = "all", env: Any = None, *, total: bool = True, ax: Any = None, **band: Any
    ) -> Any:
        """Curves with simultaneous bands and a rug: a row per SNP, a column per environment.

        Parameters
        ----------
        snp : str, None or list
            By default the selected SNPs, up to 12, or the main effects if there is none. None
            stands for the main effects.
        env : str or list of str, optional
            By default every environment.
        total : bool
            Show a SNP's whole effect of one allele, not its centred curve.
        ax : Axes or array of Axes, optional
            One for each panel.
        **band
            Options of :meth:`scb`, such as ``alpha``.

        Returns
        -------
        Figure
        """
        estimates = self._estimates
        everything = isinstance(snp, str) and snp == "all" and snp not in estimates.selected
        snps = as_list((estimates.selected[:MOST_PLOTTED] or None) if everything else snp)
        if everything and len(estimates.selected) > MOST_PLOTTED:
            warn(
                f"Plotted the first {MOST_PLOTTED} of {len(estimates.selected)} SNPs. Name others, "
                f"as in plot_curves(res.selected[{MOST_PLOTTED}:])."
            )
        envs = self._environments(env)
        band = self._band_defaults() | band
        if band.get("joint") and total and None in snps and len(snps) > 1:
            raise ValueError("A joint band over main effects and SNPs needs total=False.")
        bands = {}
        for part in ([s for s in snps if s is not None], [s for s in snps if s is None]):
            if part:
                asked = snps if band.get("joint") else part
                table = self.scb(asked, envs, total=total and part != [None], **band)
                for name in part:
                    rows = table[table.snp.isna() if name is None else table.snp == name]
                    bands[name] = [curve for _, curve in rows.groupby("env", sort=False)]
        rugs = [
            None
            if self._fitted is None
            else self._fitted.prepared.environment(estimates.find(name)[0])
            for name in envs
        ]
        unit = pictures.effect_unit(estimates.family) + ("" if total else ", centred")
        return draw_curves([bands[name] for name in snps], rugs, unit, ax)

    def plot_predicted(
        self, snp: str, env: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The predicted outcome of each genotype along an environment, with pointwise intervals.

        Everything else is held at its average on the scale of the link.

        Parameters
        ----------
        snp : str
            A selected SNP.
        env : str or list of str, optional
            By default every environment, a panel each.
        alpha : float
            One minus the level of the intervals.
        ax : Axes or array of Axes, optional

        Returns
        -------
        Figure
        """
        tables = {
            name: pictures.predicted_by_genotype(self._estimates, snp, name, alpha)
            for name in self._environments(env)
        }
        return draw_by_genotype(tables, snp, self._outcome, False, ax)

    def plot_observed(
        self, snp: str, env: Any = None, *, bins: int = 4, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The observed mean outcome of each genotype in bins of an environment, unadjusted.

        Parameters
        ----------
        snp, env, alpha, ax
            As in :meth:`plot_predicted`.
        bins : int
            The number of bins, with about as many people in each.

        Returns
        -------
        Figure
        """
        check_count("bins", bins, 1)
        fitted = self._people("plot_observed")
        tables = {
            name: pictures.observed_by_genotype(self._estimates, fitted, snp, name, bins, alpha)
            for name in self._environments(env)
        }
        return draw_by_genotype(tables, snp, self._outcome, True, ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """A normal quantile plot, and residuals against the fitted mean and each environment.

        Binary and count outcomes get randomized quantile residuals, which are standard normal if
        the model is right.

        Parameters
        ----------
        ax : array of Axes, optional
            Two, and one more for each environment.

        Returns
        -------
        Figure
        """
        fitted = self._people("plot_residuals")
        residuals, kind = pictures.normal_residuals(self._estimates, fitted)
        against = {"fitted mean": fitted.prepared.workspace.response.mean(fitted.eta)}
        for k, env in enumerate(self._estimates.layout.environments):
            against[env.name] = fitted.prepared.environment(k)
        return draw_residuals(residuals, against, kind, ax)

    @property
    def _outcome(self) -> str:
        return self._estimates.layout.formula.outcome_name

    def _band_defaults(self) -> dict[str, Any]:
        """Options of ``scb`` that make a plot the same each time."""
        return {}

    def _environments(self, env: Any) -> list[str]:
        environments = self._estimates.layout.environments
        if not environments:
            raise ValueError("This model has no environments, so it has no curves. Add env=[...].")
        found = environments if env is None else [self._estimates.find(e)[1] for e in as_list(env)]
        return [environment.name for environment in found]

    def _people(self, what: str) -> Fitted:
        if self._fitted is None:
            raise ValueError(f"{what} needs the data, which remove_data() took out. Fit again.")
        return self._fitted

"""How the SNPs of a fit were chosen."""

import pandas as pd

from gacm_sm import _tuning as tuning
from gacm_sm._analysis.selection import proxy_table, stability
from gacm_sm._messages import OptionError, counted
from gacm_sm._records.fit import TwoStepRecord
from gacm_sm._runtime.cluster import Client, on_cluster


class Selection:
    """How the SNPs were chosen: the ``selection`` attribute of the results.

    Attributes
    ----------
    path : DataFrame
        A row for each set of SNPs considered, empty if ``selected=`` skipped selection.

        ``stage``
            "group" (the group lasso), "adaptive", "constants" (beside the polygenic background:
            the search for constant effects), "search" (single changes at the end), or "confirm"
            (with relatives and a non-Gaussian family: the part of the set that the family's own
            likelihood supports too).
        ``lambda``, ``n_selected``, ``snps``, ``deviance``
            The penalty, and the set and fit at it. Forced SNPs are not listed.
        ``evidence``
            Log posterior odds of the set against no SNP; higher is better. NaN once a path is
            far past its best set.
        ``ebic``, ``bic``, ``cv``, ``ebic_edf``
            Lower is better. The last two are computed only if they are the ``criterion``.
        ``converged``, ``gap``, ``sweeps``
            ``gap`` is the largest violation of the optimality conditions over all SNPs, as a
            fraction of the penalty.
        ``chosen``
            True in the row of the selected set.
    dropped : DataFrame
        The columns ``snp`` and ``reason``: SNPs that could not take part.
    """

    def __init__(self, record: TwoStepRecord) -> None:
        self._record = record
        self.path, self.dropped = record.selection.path, record.selection.dropped

    def __repr__(self) -> str:
        return (
            f"<Selection: {counted(len(self._record.selection.selected), 'SNP')} selected in "
            f"{counted(len(self.path), 'step')}, {len(self.dropped):,} dropped>"
        )

    def proxies(self, r2: float = 0.8) -> pd.DataFrame:
        """The SNPs in LD with a selected one, which the data may not tell from it.

        Parameters
        ----------
        r2 : float
            The least squared correlation, over the people in the fit.

        Returns
        -------
        DataFrame
            The columns ``snp`` (selected), ``proxy`` and ``r2``; each SNP's closest first.
        """
        if not 0 <= r2 <= 1:
            raise OptionError(f"r2 must lie between 0 and 1, not {r2!r}.")
        if r2 < tuning.STORED_R2:
            return proxy_table(self._record.data, self._record.selection.selected, r2)
        return self._record.selection.closest(r2)

    def stability(
        self,
        n_resamples: int = 50,
        *,
        fraction: float = 0.8,
        seed: int | None = 0,
        n_jobs: int = 1,
        progress: bool = True,
        client: Client | None = None,
    ) -> pd.Series:
        """Repeat the whole selection on subsamples, and count how often each SNP is chosen.

        Parameters
        ----------
        n_resamples : int
            The number of subsamples.
        fraction : float
            The share of people in each, drawn without replacement, cases and controls apart.
        seed : int, optional
            The same seed gives the same answer whatever ``n_jobs`` is.
        n_jobs : int
            Worker processes; -1 for all cores.
        progress : bool
            Show a progress bar on a terminal.
        client : dask.distributed.Client, optional
            Runs the subsamples on its cluster, in place of ``n_jobs``.

        Returns
        -------
        Series
            Every SNP's selection frequency, highest first. SNPs in LD share theirs out, and
            duplicates have the same. ``attrs["constant"]`` counts, by SNP, the subsamples that
            left it out because it was constant there.
        """
        with on_cluster(client):
            return stability(self._record, n_resamples, fraction, seed, n_jobs, progress)

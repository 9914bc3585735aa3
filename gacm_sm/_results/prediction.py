"""Predicted means with their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families

from gacm_sm._fitting.response import inverse_link, predictor_limits, valid_means
from gacm_sm._messages import check_alpha, counted, warn
from gacm_sm._typing import Floats


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error in a two-sided interval."""
    check_alpha(alpha)
    return float(stats.norm.isf(alpha / 2))


def checked_means(family: Any, eta: Floats) -> Floats:
    """The means, with a warning where a link with a boundary leaves the family's range."""
    mean = inverse_link(family, eta)
    if bad := np.count_nonzero(~valid_means(family, mean) & ~np.isnan(eta)):
        warn(
            f"In {counted(bad, 'row')} the {type(family.link).__name__} link predicts a mean that "
            f"the {type(family).__name__} family cannot have. A log or logit link never does."
        )
    return mean


class Prediction:
    """What ``get_prediction`` returns. Intervals are pointwise, and conditional on selection.

    Attributes
    ----------
    predicted_mean : ndarray
    se_mean : ndarray
        By the delta method.
    row_labels : Index
    """

    def __init__(self, family: Any, eta: Floats, se: Floats, row_labels: pd.Index, linear: bool):
        self._family = families.Gaussian() if linear else family
        self._eta, self._se, self.row_labels = eta, se, row_labels
        self.predicted_mean = checked_means(self._family, eta)
        with np.errstate(all="ignore"):
            inside = np.clip(eta, *predictor_limits(self._family))
            self.se_mean = se * np.abs(self._family.link.inverse_deriv(inside))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Confidence limits of the mean: those of the linear predictor, through the link.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and the upper limit of each row.
        """
        ends = self._eta[:, None] + np.outer(self._se, [-1, 1]) * normal_quantile(alpha)
        if getattr(self._family.link, "power", 1) != 1:
            # A power link is not monotone across zero, where the mean is 0 or infinite.
            ends = np.where(self._eta[:, None] < 0, np.minimum(ends, -0.0), np.maximum(ends, 0.0))
        return np.sort(inverse_link(self._family, ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions as a table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        return pd.DataFrame(
            np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)]),
            index=self.row_labels,
            columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
        )

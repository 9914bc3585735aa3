"""Each SNP's average effect and slopes, as a GLM with that SNP would estimate them."""

import numpy as np

from gacm_sm._inference.frame import Frame, Snps
from gacm_sm._inference.single_snp import Solver
from gacm_sm._noise.left_out import Baseline
from gacm_sm._typing import Floats


class Effects:
    """The estimates against one baseline. They need the SNPs' products with ``columns``."""

    def __init__(self, frame: Frame, baseline: Baseline) -> None:
        related, one = baseline.whitener is not None, frame.one
        lines = frame.curves - one
        # As in its test, the average effect among relatives is kept apart from the curves.
        self._widths = frame.width - one if related else 1, lines
        self._own = Solver(frame, frame.untamed(baseline), max(self._widths))
        self._contrasts = [
            frame.mixing[one : one + 1, one:],
            np.triu(frame.mixing)[one + 1 : one + lines, one:],
        ]
        self._plain = None
        if related and not frame.given.is_least_squares:
            # A working outcome allows one Newton step. Independent rows say what the rest would do.
            self._plain = Solver(frame, frame.independent(baseline), lines)
        self.columns = np.hstack([own.columns for own in (self._own, self._plain) if own])

    def __call__(self, snps: Snps, products: Floats) -> Floats:
        """A row for each SNP: its effect and that one's standard error, then each slope and its."""
        usable = ~np.isnan(snps.left)
        snps, (scores, plain) = snps[usable], np.hsplit(products[usable], [max(self._widths)])
        information = self._own.information(snps, scores, self._widths)
        found: list[Floats] = []
        if self._plain:
            observed = expected = self._plain.information(snps, plain, (1, plain.shape[1]))
            if not self._plain.canonical:
                # The working outcome's step is one of Fisher scoring.
                expected = self._plain.information(snps, plain, (1, plain.shape[1]), expected=True)
        for width, contrast in zip(self._widths, self._contrasts, strict=True):
            if not len(contrast):
                continue
            values, variances = self._own.estimate(snps, scores, information, contrast[:, :width])
            if self._plain:
                own = contrast[:, : self._widths[1] if found else 1]
                full = self._plain.estimate(snps, plain, observed, own)
                first = self._plain.estimate(snps, plain, expected, own, iterate=False)
                values, variances = values + full[0] - first[0], variances * full[1] / first[1]
            pairs = np.stack([values, np.sqrt(variances)], axis=2)
            found.append(pairs.reshape(len(values), 2 * len(contrast)))
        table = np.full((len(usable), 2 * self._widths[1]), np.nan)
        table[usable] = np.hstack(found) / snps.sd[:, None]
        return table

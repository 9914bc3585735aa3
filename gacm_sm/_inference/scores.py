"""A cohort's scores, in a form that others can pool.

A SNP of variance v, whose effect has the coefficients b on the agreed basis, has scores with the
mean ``sqrt(v) * projection @ b`` and a ``covariance`` that many SNPs share. The first score is that
of a constant effect, which leaves the others' means at zero.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gacm_sm import _tuning as tuning
from gacm_sm._design.agreed import AgreedBasis
from gacm_sm._design.basis import orthonormal_basis
from gacm_sm._design.tensor import Design, tensor_columns
from gacm_sm._glm.solver import GLMFit, factorize
from gacm_sm._inference.frame import Frame, Snp, Snps, fit_with
from gacm_sm._inference.scan import Scanner, unit_scores
from gacm_sm._inference.tails import Shape
from gacm_sm._noise.left_out import Baseline
from gacm_sm._typing import Floats

_ALIASED = 1e-4
# A SNP with an effect gets its own matrix where the shared one may err by so many standard errors.
_TOLERANCE = 0.1


class SafeShapes:
    """Picks the lines and the smoothest curves on which no one person decides a score.

    A spline with one person under it would give away all that person's genotypes. ``people`` sums
    the rows of each. After the call, ``unsafe`` has the places of the columns left out for that
    reason, among the constant and the lines; and ``smooth`` counts the curves that a scan tests.
    """

    def __init__(
        self,
        basis: AgreedBasis,
        values: Floats,
        frequency: Floats,
        people: sparse.csr_array,
        every: bool,
    ) -> None:
        self._lines, self._frequency, self._people = values[:, : 1 + basis.lines], frequency, people
        wanted = slice(1, None if every else tuning.SHARED_COLUMNS)
        self._curves = [
            (order, column)
            for places in values.T[1 : 1 + basis.environments]
            if np.ptp(places)
            for order, column in enumerate(
                orthonormal_basis(basis.space, places, frequency)(places).T[wanted], 1
            )
        ]
        self._curves.sort(key=lambda pair: pair[0])
        self.unsafe: list[int] = []
        self.smooth = self.dropped = 0

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        people, first = self._people, self._lines.shape[1]
        lines = self._lines - self._lines.mean(axis=0) * (np.arange(first) > 0)
        columns = np.column_stack([lines, *(column for _, column in self._curves)])
        sums = people @ (columns * (residuals * np.sqrt(self._frequency))[:, None])
        repeats = people @ self._frequency / people.sum(axis=1)
        axes, leverage, kept = np.zeros(sums.shape, order="F"), np.zeros(len(sums)), []
        for j, column in enumerate(sums.T):
            rest = column - axes @ (column @ axes)
            if (j and not np.ptp(columns[:, j])) or rest @ rest <= _ALIASED**2 * (column @ column):
                continue
            rest /= np.linalg.norm(rest)
            if (leverage + rest**2 / repeats).max() > tuning.MOST_LEVERAGE:
                self.unsafe += [j] * (j < first)
                self.dropped += 1
                continue
            axes[:, j], leverage = rest, leverage + rest**2 / repeats
            kept.append(j)
        curves = [j for j in kept if j >= first]
        self.smooth = sum(self._curves[j - first][0] < tuning.SCAN_COLUMNS for j in curves)
        return columns[:, [j for j in kept if 0 < j < first]], columns[:, curves]


class Shared(NamedTuple):
    """What the SNPs of one baseline share. ``shapes`` has a ``Shape`` for each of the tests."""

    projection: Floats
    covariance: Floats
    shapes: Floats


class Scorer:
    """The scores against one baseline. The first ``smooth`` curves are those that a scan tests."""

    def __init__(self, frame: Frame, baseline: Baseline, smooth: int) -> None:
        self._scanner = scanner = Scanner(frame, baseline, dual=False)
        self._frame, self._baseline, self._tested = frame, baseline, frame.curves + smooth
        self.columns = scanner.columns
        self._tests, one = scanner.tests(self._tested), frame.one
        self._rest = scanner.test(one + 1, frame.width)
        every = scanner.test(one, frame.width)
        assert every is not None
        self._covariance = every.covariance * frame.n / frame.spare
        self._dispersion = np.diag(self._covariance)[: self._tested - one].mean()
        # An effect moves only the rows that were not winsorized.
        self._response = np.average(frame.given.y == frame.variance.tamed, weights=frame.weights)

    def shared(self, agreed: Floats) -> Shared:
        """``agreed`` has the agreed basis at each row."""
        frame, scanner = self._frame, self._scanner
        coordinates = frame.basis.T * frame.weights @ agreed
        projection = (scanner.turn.T @ scanner.information @ coordinates)[frame.one :]
        projection[1:, 0] = 0.0
        return Shared(
            projection * self._response / np.sqrt(self._dispersion),
            self._covariance / self._dispersion,
            np.array(
                [
                    test.tail.shape if test else Shape(0, frame.spare, 0, 0, 0, 0)
                    for test in self._tests
                ]
            ),
        )

    def __call__(self, snps: Snps, products: Floats, carriers: Floats) -> Floats:
        """A row for each SNP: its carriers, its variance, three moments, and its scores. Then come
        its ``_exact`` numbers, or NaN."""
        frame, scanner, one = self._frame, self._scanner, self._frame.one
        left, moments = snps.left, snps.moments
        scores, (joint, main, *_) = unit_scores(frame, products, left), self._tests
        assert joint is not None and main is not None
        statistics = [test.statistics(scores[:, test.span]) for test in (joint, main)]
        logs = [
            test.tail.by_moments(s, moments)
            for test, s in zip((joint, main), statistics, strict=True)
        ]
        level = np.log(tuning.OWN_MATRIX_LEVEL)
        exact = (np.fmin(*logs) < level) & (
            self._error(np.sqrt(statistics[0]), moments[1]) > _TOLERANCE
        )
        strong = scanner.is_strong(statistics[1]) & ~scanner.is_slight(statistics[1], moments[1])
        spreads = scanner.log_variance_pvalues(scores, moments) < np.log(tuning.VARIANCE_LEVEL)

        width = frame.width - one
        own = np.full((len(left), width * (width + 3) // 2), np.nan)
        places = np.flatnonzero(exact | strong | spreads)
        for j, snp in zip(places, frame.describe(snps[places]), strict=True):
            if exact[j]:
                varies = statistics[0][j] - statistics[1][j] > 3 * (self._tested - one)
                own[j] = self._exact(snp, left[j], self._tested - one if varies else 1)
            around = (
                scanner.spreading(snp, logs[0][j] < np.log(tuning.SADDLEPOINT))[1]
                if spreads[j]
                else None
            )
            for shared, refit in ((main, False), (self._rest, strong[j])):
                if shared is not None and (refit or around is not None):
                    test, found = scanner.corrected(
                        snp, shared, scores[j, shared.span], refit, around
                    )
                    scores[j, shared.span] = (
                        found @ test.standardize @ shared.standardize @ shared.covariance
                    )
        scores = scores[:, one : frame.width] * np.sqrt(frame.n / frame.spare / self._dispersion)
        return np.column_stack([carriers, left * snps.sd**2, moments.T, scores, own])

    def _error(self, z: Floats, kurtosis: Floats) -> Floats:
        """About what the shared matrix costs an estimate, in standard errors."""
        frame, response = self._frame, self._baseline.response
        if self._baseline.whitener is not None:
            return z
        error = z * np.sqrt(3 * kurtosis / frame.n)
        if response.is_least_squares:
            return error
        events = frame.weights.sum() / self._dispersion if response.likelihood.unit else frame.n
        return error + z**2 * np.sqrt(kurtosis / events) / 2

    def _exact(self, snp: Snp, left: float, width: int) -> Floats:
        """The scores and the lower triangle of the information that stand for this SNP's likelihood
        near its peak, where it has ``width`` columns. Typically that matrix is the identity."""
        baseline, null, basis = (
            self._baseline,
            self._scanner.null,
            self._scanner.basis[:, self._frame.one :],
        )
        # Without a prior, an allele that no case carries would leave no information at its peak.
        unit = baseline.response.likelihood.unit or np.inf
        precision = (basis[0, 0] * np.ptp(snp.values) / (2 * tuning.PRIOR_SCALE * unit)) ** 2
        prior = np.full(width, self._dispersion * precision + 1e-8)
        fit = fit_with(baseline, null, snp.values, basis[:, :width], prior)
        columns = tensor_columns(snp.values[None], basis)
        columns = baseline.whitener(columns) if baseline.whitener else columns
        count, ridge = basis.shape[1], np.append(null.ridge, np.full(basis.shape[1], 1e-8))
        lower = factorize(Design(np.hstack([baseline.base, columns])), fit.weights, ridge)[
            -count:, -count:
        ]
        information = lower @ lower.T
        scores = fit.score @ columns + information[:, :width] @ fit.coef[-width:]
        if baseline.whitener is not None and not self._frame.given.is_least_squares:
            rest, gain = self._further_steps(snp, basis[:, :width], prior)
            scores, information = (
                gain * (scores + information[:, :width] @ rest),
                gain * information,
            )
        return np.append(
            scores / np.sqrt(left * self._dispersion), information[np.tril_indices(count)] / left
        )

    @cached_property
    def _independent(self) -> tuple[Baseline, GLMFit]:
        baseline = self._frame.independent(self._baseline, tamed=True)
        return baseline, self._frame.fit(baseline)

    def _further_steps(self, snp: Snp, basis: Floats, prior: Floats) -> tuple[Floats, float]:
        """A working outcome allows one step of Fisher scoring. Independent rows say what the rest
        would add to the coefficients, and by what factor they would change the information."""
        (baseline, null), width = self._independent, len(prior)
        fit, columns = (
            fit_with(baseline, null, snp.values, basis, prior),
            basis * snp.values[:, None],
        )
        design = Design(np.hstack([baseline.base, columns]))
        before = factorize(design, null.weights, np.append(null.ridge, prior))[-width:, -width:]
        first = linalg.cho_solve((before, True), null.score @ columns)
        return fit.coef[-width:] - first, float(fit.cholesky[-width, -width] / before[0, 0]) ** 2

"""The GLM of each of many SNPs on its own, fitted only as closely as it needs.

A fit for each SNP would cost a hundred scans. So every SNP starts from its scores and the
information that all share, and gets more only where that may err by a part of a standard error:
its own information, then Newton's method on its carriers, and last on all rows.
"""

import contextlib

import numpy as np
from scipy import linalg

from gacm_sm import _tuning as tuning
from gacm_sm._glm.response import Response
from gacm_sm._glm.solver import GLMFit
from gacm_sm._inference.frame import Frame, Snps, batches, fit_with
from gacm_sm._inference.scan import score_covariance, typical_information
from gacm_sm._noise.left_out import Baseline
from gacm_sm._noise.whitener import Whitener
from gacm_sm._typing import Bools, Floats, Ints

# What a bound on an estimate's typical error may reach, in standard errors.
_TOLERANCE = 0.1
# A SNP's own information under a dense kinship is dear, and is kept for those with this large a z.
_NOTABLE_Z = 3.3
# Newton's method ends with a step whose squared length, in standard errors, is below the last.
_MAX_STEPS, _LONGEST_STEP, _SETTLED = 30, 2.0, 0.01
# With this many times the typical variance, only the ridge holds an estimate.
_UNDETERMINED = 1e7
# An effect that explains more than this share of the scores' variance is taken out of it.
_LARGE_SHARE = 0.04


class Solver:
    """Fits SNPs times the first columns of the basis, from the constant on, up to ``width``."""

    def __init__(self, frame: Frame, baseline: Baseline, width: int) -> None:
        self._frame, self._baseline, self._response = frame, baseline, baseline.response
        span, null = slice(frame.one, frame.one + width), frame.fit(baseline)
        self.null, self.basis = null, frame.basis[:, span]
        self.columns = frame.loadings(baseline, null, self.basis) * frame.frequency[:, None]
        self.typical = typical_information(frame, baseline, null)[span, span]
        self._covariance = self._covariance_around(null)
        self._pearson = self._response.pearson(null.eta)
        self._scale = self._covariance[0, 0] / self.typical[0, 0]
        self._axes = linalg.solve_triangular(null.cholesky, baseline.base.T, lower=True).T
        self._observed = null.weights
        self._tensors: tuple[Floats, ...] | None = None
        if not self._response.is_least_squares:
            self._expand()
        self.canonical = np.allclose(self._observed, null.weights, 1e-2, 0)
        # How much the information varies by chance with a SNP's squares, in each column.
        groups = self._response.groups
        self._units = frame.n if groups is None else self._response.count(groups)
        parts = self.basis**2 * null.weights[:, None]
        parts = self.basis**2 * self._observed[:, None] / parts.sum(axis=0)
        parts[:, 0] -= (baseline.whitener is None) * frame.frequency / frame.n
        self._chance = frame.n / self._units * (parts**2).sum(axis=0)

    def information(
        self, snps: Snps, scores: Floats, widths: tuple[int, ...], expected: bool = False
    ) -> Floats:
        """Each SNP's, given the covariates, for models of these ``widths``; by default observed."""
        weights = self.null.weights if expected else self._observed
        found, whitener = snps.left[:, None, None] * self.typical, self._baseline.whitener
        rough, exact = np.zeros((2, len(scores)), dtype=bool)
        frame, kurtosis = self._frame, snps.moments[1]
        taken = np.hypot(
            snps.left - frame.spare / frame.n, np.sqrt(frame.n - frame.spare) * 2 / frame.n
        )
        for width in widths:
            z = self.sizes(scores[:, :width] / np.sqrt(snps.left)[:, None])
            rough |= np.hypot(z, 1) * self.uncertainty(snps, width) > _TOLERANCE
            # The covariates take more of this SNP than of most, or it has a handful of carriers.
            exact |= np.hypot(z, 1) * taken > _TOLERANCE
            exact |= kurtosis > frame.n / (3 * width)
            if whitener is not None:
                dense = not isinstance(whitener, Whitener) or isinstance(whitener.axes, np.ndarray)
                exact = ((exact | rough) & (not dense)) | (z > _notable(width))
        if len(places := np.flatnonzero(rough & ~exact & (whitener is None))):
            rows, columns = np.triu_indices(len(self.typical))
            pairs = self.basis.T[rows] * self.basis.T[columns] * weights
            for batch in batches(len(places), len(self.basis)):
                some = places[batch, None]
                values = snps.genotypes.take(snps.among[places[batch]])
                sums = np.square(values) @ pairs.T * snps.left[some]
                found[some, rows, columns] = found[some, columns, rows] = sums
        found[exact] = self.own_information(snps[exact], weights)
        return found

    def uncertainty(self, snps: Snps, width: int) -> Floats:
        """The relative error that chance gives the typical information."""
        return np.sqrt(np.abs(snps.moments[1] - 1) * self._chance[:width].max())

    def own_information(self, snps: Snps, weights: Floats) -> Floats:
        (n, width), whitener = self.basis.shape, self._baseline.whitener
        found, weighted = (
            np.empty((len(snps.among), width, width)),
            self._axes.T * self.null.weights,
        )
        for some in batches(len(found), n * (1 if whitener else width)):
            columns = snps.genotypes.take(snps.among[some])[:, None] * self.basis.T
            if whitener:
                columns = whitener(columns.reshape(-1, n).T).T.reshape(columns.shape)
            along = (columns.reshape(-1, n) @ weighted.T).reshape(len(columns), width, -1)
            found[some] = (columns * weights) @ columns.swapaxes(1, 2)
            found[some] -= along @ along.swapaxes(1, 2)
        return found

    def estimate(
        self,
        snps: Snps,
        scores: Floats,
        information: Floats,
        contrast: Floats,
        iterate: bool = True,
    ) -> tuple[Floats, Floats]:
        """Some contrasts of each standardized SNP's coefficients, and their variances."""
        width = contrast.shape[1]
        scores, typical = scores[:, :width], self.typical[:width, :width]
        ridge = self.ridge(snps, width)[:, :, None] * np.eye(width)
        information = information[:, :width, :width] + ridge
        inverse = _inverse(information)
        coef = _times(inverse, scores)
        remains = 1 - np.einsum("jk,jk->j", coef, scores) / self._pearson
        if iterate and self._tensors is not None:
            coef, curvature, poor = self._by_series(snps, information, inverse, coef)
            few = poor & self._few_carriers(snps, scores)
            coef[few], curvature[few], poor[few] = self._on_carriers(
                snps[few], scores[few], information[few]
            )
            places, information = np.flatnonzero(poor), curvature
            for batch in batches(len(places), len(self.basis) * width):
                some = places[batch]
                coef[some], information[some], remains[some] = self._on_all(snps[some], coef[some])
            inverse = _inverse(information)
        # The model's variances, scaled as the scores' variance over the genotypes bids.
        dual = np.linalg.solve(typical, contrast.T)
        usual = np.diag(contrast @ dual)
        scale = np.tile(np.diag(dual.T @ self._covariance[:width, :width] @ dual), (len(coef), 1))
        if self._baseline.whitener is not None:
            # Among relatives an effect's part in that variance is not its part in the outcome's.
            least = max(_notable(width), np.sqrt(_LARGE_SHARE * self._units))
            for j in np.flatnonzero(self.sizes(scores) > least):
                values = snps.genotypes.take(snps.among[j : j + 1])[0]
                fit = fit_with(self._baseline, self.null, values, self.basis[:, :width])
                scale[j] = np.diag(dual.T @ self._covariance_around(fit)[:width, :width] @ dual)
        elif self._response.has_dispersion:
            spare = self._frame.spare
            scale *= np.maximum(remains, 1e-12)[:, None] * spare / max(spare - width, 1)
        values = coef @ contrast.T
        variances = np.einsum("ak,jkl,al->ja", contrast, inverse, contrast) / usual
        if contrast[0, 0] and width > 1:
            # The average effect takes the weights of its test, so that it needs few carriers.
            moves = information @ dual
            values = contrast[0, 0] * scores @ dual / moves[:, 0]
            variances = (contrast[0, 0] / moves[:, 0]) ** 2 * (moves[:, :, 0] @ dual) / usual
        # Slopes need more carriers than there are modifiers.
        known = (variances > 0) & (variances < _UNDETERMINED)
        return np.where(known, values, np.nan), np.where(known, variances * scale, np.nan)

    def _covariance_around(self, fit: GLMFit) -> Floats:
        frame, baseline = self._frame, self._baseline
        loadings = frame.residual(frame.loadings(baseline, fit, self.basis))
        turn = np.eye(frame.width)[:, frame.one : frame.one + self.basis.shape[1]]
        return score_covariance(frame, baseline, loadings, turn) * frame.n / frame.spare

    def ridge(self, snps: Snps, width: int) -> Floats:
        """A prior too wide to matter, unless nothing else keeps an estimate finite."""
        found = np.full((len(snps.among), width), 1e-10) * np.diag(self.typical)[:width]
        if unit := self._response.likelihood.unit:
            about = snps.genotypes.moments
            alleles = 2 * snps.sd / (about.high - about.low)[snps.among]
            sds = tuning.PRIOR_SCALE * tuning.COVARIATE_WIDTH * unit * alleles / self.basis[0, 0]
            found += self._scale / sds[:, None] ** 2
        return found

    def sizes(self, scores: Floats) -> Floats:
        """The lengths of the scores, in standard errors."""
        inverse = np.linalg.pinv(self.typical[: scores.shape[1], : scores.shape[1]], hermitian=True)
        return np.sqrt(np.abs(np.einsum("jk,jk->j", scores @ inverse, scores)) / self._scale)

    def _expand(self) -> None:
        """Each row's score to the third power of its predictor, summed over the basis."""
        null, response = self.null, self._response
        size = response.likelihood.unit or np.abs(null.eta + response.offset).clip(1e-12)
        step = 1e-2 * size
        low2, low, high, high2 = (response.working(null.eta + k * step)[0] for k in (-2, -1, 1, 2))
        self._observed = (low - high) / (2 * step)
        second = (low - 2 * null.score + high) / step**2
        third = (high2 - 2 * high + 2 * low - low2) / (2 * step**3)
        basis, width = self.basis.T, self.basis.shape[1]
        pairs = (basis[:, None] * basis).reshape(width**2, -1)
        # The covariates' coefficients move with the square of an effect, and act back on it.
        moved = (pairs * second) @ self._axes
        fourths = [(pairs * third) @ pairs.T, moved @ moved.T]
        cubes = ((pairs * second) @ self.basis).reshape((width,) * 3)
        self._tensors = cubes, *(part.reshape((width,) * 4) for part in fourths)
        # The square of the relative change in a row's weight, for an effect of one standard error.
        bends = basis**4 @ (second**2 / np.maximum(null.weights, 1e-300) + np.abs(third) / 2)
        self._bend = self._scale * np.maximum.accumulate(bends / np.diag(self.typical) ** 2)

    def _by_series(
        self, snps: Snps, information: Floats, inverse: Floats, first: Floats
    ) -> tuple[Floats, Floats, Bools]:
        """The estimates to third order, if genotypes were independent of the covariates; their
        information; and for which SNPs that is not enough."""
        assert self._tensors is not None
        count, width = first.shape
        cubes, fourths, moved = (t[(slice(width),) * t.ndim] for t in self._tensors)
        skewness, kurtosis, sixth = snps.moments[:, :, None, None]

        def terms(coef: Floats) -> tuple[Floats, Floats]:
            """The matrices that, times ``coef``, are the score's second and third terms."""
            pairs = (coef[:, :, None] * coef[:, None]).reshape(count, width**2)
            square, shape = (width**2, width**2), (count, width, width)
            second = skewness / 2 * (coef @ cubes.reshape(width, -1)).reshape(shape)
            third = kurtosis / 6 * (pairs @ fourths.reshape(square)).reshape(shape)
            return second, third + (pairs @ moved.reshape(square)).reshape(shape) / 2

        second, third = terms(first)
        step = _times(inverse, _times(second, first))
        last = _times(inverse, _times(third, first) + 2 * _times(second, step))
        coef = first + step + last
        second, third = terms(coef)
        curvature = information - 2 * second - 3 * third
        z = self.sizes(first @ self.typical[:width, :width])
        change = z * np.sqrt(kurtosis.ravel() * self._bend[width - 1])
        # The next term, and the chance part of the second.
        error = change * self.sizes(last @ self.typical[:width, :width]) + z * change**3 / 30
        chance = sixth.ravel() / kurtosis.ravel() * (self._chance[:width].max() + 1 / self._frame.n)
        error += z * change * np.sqrt(chance) / 2
        # Unless the link is canonical, the terms depend on the outcome, and so on a strong SNP.
        error += z * change**2 / 4 * (not self.canonical)
        sound = (error < _TOLERANCE) & (change < 1)
        sound[sound] = np.linalg.eigvalsh(curvature[sound])[:, 0] > 0
        return np.where((change < 1.5)[:, None], coef, 0.0), curvature, ~sound

    def _few_carriers(self, snps: Snps, scores: Floats) -> Bools:
        """Whether a SNP's effect leaves the other rows and the covariates much as they were."""
        z, count = self.sizes(scores), self._axes.shape[1]
        return (snps.moments[1] > 5) & (z * (z**2 + count / 2) * self._bend[0] < 3 * _TOLERANCE)

    def _on_carriers(
        self, snps: Snps, scores: Floats, information: Floats
    ) -> tuple[Floats, Floats, Bools]:
        """Newton's method, the score of all but the carriers taken as linear; and for which SNPs
        that is not enough."""
        coef, curvature, failed = 0 * scores, information.copy(), np.zeros(len(scores), dtype=bool)
        # The rarest first, so that the SNPs of a batch have about as many carriers.
        order, genotypes = np.argsort(-snps.moments[1], kind="stable"), snps.genotypes
        for batch in batches(len(order), genotypes.n // 4 + 1):
            some = order[batch]
            values = genotypes.take(snps.among[some])
            snp, row = np.nonzero(genotypes.carriers(snps.among[some], values))
            place = np.arange(len(snp)) - np.searchsorted(snp, snp)
            rows = np.zeros((len(some), place.max(initial=0) + 1), dtype=np.intp)
            carried = np.zeros(rows.shape)
            common = np.where(snps.moments[0, some] > 0, values.min(axis=1), values.max(axis=1))
            rows[snp, place], carried[snp, place] = row, values[snp, row] - common[snp]
            columns = (self.basis.T[: scores.shape[1], rows] * carried).swapaxes(0, 1)
            coef[some], curvature[some], failed[some] = self._newton(
                rows, columns, scores[some], information[some]
            )
        return coef, curvature, failed

    def _newton(
        self, rows: Ints, columns: Floats, scores: Floats, information: Floats
    ) -> tuple[Floats, Floats, Bools]:
        own, null = self._response, self.null
        response = Response(
            own.y[rows], own.likelihood, own.var_weights[rows], own.frequency[rows],
            (own.offset + null.eta)[rows],
        )  # fmt: skip
        start, observed = null.score[rows], self._observed[rows]
        # The covariates take over a part of the carriers' effect, and of what their scores do.
        kept = information[:, :1, :1] / (columns[:, :1] ** 2 @ observed[:, :, None] + 1e-300)
        net = columns * np.minimum(kept, 1.0)
        coef, shift, gain = 0 * scores, np.zeros(rows.shape), np.zeros(len(rows))
        longest = _LONGEST_STEP * (own.likelihood.unit or np.inf)
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                score, weights = response.working(shift)
                gradient = scores - _times(information, coef)
                gradient += _times(net, score - start + observed * shift)
                change = (net * (weights - observed)[:, None]) @ net.swapaxes(1, 2)
                step = _solve(information + np.nan_to_num(change), gradient)
                gain = np.einsum("jk,jk->j", step, gradient) / self._scale
                moved = (step[:, None] @ net)[:, 0]
                # A SNP that has settled stays, so that its result does not depend on its batch.
                length = np.minimum(1, longest / np.abs(moved).max(axis=1)) * (gain > _SETTLED)
                if not (length > 0).any():
                    break
                coef, shift = coef + length[:, None] * step, shift + length[:, None] * moved
            valid = own.likelihood.allows(response.mean(shift)).all(axis=1)
            # The covariates' part was taken at the null's weights, and errs as far as those moved.
            drift = _times(change, coef) * np.abs(1 - kept[:, 0])
            error = np.einsum("jk,jk->j", _solve(information + change, drift), drift) / self._scale
        failed = ~(valid & (gain >= 0) & (gain <= _SETTLED))
        poor = failed | ~(error < _TOLERANCE**2)
        return np.where(failed[:, None], 0.0, coef + step), information + change, poor

    def _on_all(self, snps: Snps, start: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimates, their information, and the share of Pearson's statistic that remains.

        The covariates' own information is held as it was, which saves most of the work.
        """
        response, null, axes = self._response, self.null, self._axes
        (count, width), values = start.shape, snps.genotypes.take(snps.among)
        basis, ridge = self.basis[:, :width], self.ridge(snps, width)
        coef, shift, active = start.copy(), start @ basis.T * values, np.arange(count)
        information, gains = np.empty((count, width, width)), np.empty(count)
        longest = _LONGEST_STEP * (response.likelihood.unit or np.inf)
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                score, weights = response.working(null.eta + shift[active])
                columns = values[active, None] * basis.T
                weighted, size = (
                    columns * weights[:, None],
                    weights.sum(axis=1) / null.weights.sum(),
                )
                cross = (weighted.reshape(-1, len(basis)) @ axes).reshape(len(active), width, -1)
                others, turned = (score - null.score) @ axes, cross / size[:, None, None]
                own = weighted @ columns.swapaxes(1, 2) - turned @ cross.swapaxes(1, 2)
                information[active] = np.nan_to_num(own) + ridge[active, :, None] * np.eye(width)
                gradient = (
                    _times(columns, score) - ridge[active] * coef[active] - _times(turned, others)
                )
                step = _solve(information[active], gradient)
                moved = (others - _times(cross.swapaxes(1, 2), step)) / size[:, None]
                gain = np.abs(np.einsum("jk,jk->j", step, gradient)) + (moved**2).sum(axis=1) / 10
                moved = step @ basis.T * values[active] + moved @ axes.T
                length = np.minimum(1, longest / np.abs(moved).max(axis=1))[:, None]
                coef[active] += length * step
                shift[active] += length * moved
                gains[active] = gain / self._scale
                if not len(active := active[gains[active] > _SETTLED]):
                    break
            valid = (gains <= _SETTLED) & (np.linalg.eigvalsh(information)[:, 0] > 0)
            if response.likelihood.has_boundary:
                valid &= response.likelihood.allows(response.mean(null.eta + shift)).all(axis=1)
        for j in np.flatnonzero(~valid):
            fit = fit_with(self._baseline, null, values[j], basis, ridge[j])
            lower, shift[j] = fit.cholesky[-width:, -width:], fit.eta - null.eta
            coef[j], information[j] = fit.coef[-width:], lower @ lower.T
        left = (
            [response.pearson(null.eta + own) for own in shift]
            if response.has_dispersion
            else [1.0] * count
        )
        return coef, information, np.array(left) / self._pearson


def _notable(width: int) -> float:
    """A length that so many scores seldom reach by chance."""
    return _NOTABLE_Z + np.sqrt(width) - 1


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    return _times(_inverse(matrices), vectors)


def _inverse(matrices: Floats) -> Floats:
    """NaN for one that is singular, as it can be at the edge of a link's range."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.inv(matrices))
    singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
    return np.where(
        singular, np.nan, np.linalg.inv(np.where(singular, np.eye(matrices.shape[1]), matrices))
    )


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]

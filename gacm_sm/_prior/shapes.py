"""The shapes and sizes of effects, of which the priors of selection and sampling are both made."""

import numpy as np
from scipy.special import softmax

from gacm_sm import _tuning as tuning
from gacm_sm._glm.solver import residual_spread
from gacm_sm._noise.null_model import NullFit
from gacm_sm._typing import Floats


def curve_shape(scales: Floats, power: float, bend: float) -> Floats:
    """Relative SDs of coefficients that are scaled by ``scales``, where 1 marks a straight line.

    A ``power`` of 1 keeps the basis' own smoothness, and less is rougher. ``bend`` is a factor on
    all but the line.
    """
    return np.where(scales == 1, 1.0, bend * scales ** (power - 1))


def standard_error(null: NullFit, dispersion: float) -> float:
    """That of a standardized SNP's constant effect."""
    return float(np.sqrt(dispersion / null.fit.weights.sum()))


def size_range(null: NullFit, dispersion: float) -> tuple[float, float]:
    """From barely detectable at this dispersion, to all that is unexplained without SNPs."""
    mixed, relative = null.noise.mixed, null.noise.variance.relative
    # The noise of the most precise rows, or that beside random curves, can be far below an effect.
    spread = residual_spread(null.response, null.fit)
    spread *= np.sqrt(np.average(1 / relative, weights=null.response.frequency))
    largest = min(mixed.total**0.5 if mixed and mixed.has_curves else spread, null.prior_sd)
    return min(tuning.SMALLEST_EFFECT * standard_error(null, dispersion), largest / 2), largest


def size_grid(smallest: float, largest: float) -> Floats:
    """Even in the logarithm, in steps of at most the square root of two."""
    return np.geomspace(smallest, largest, int(np.ceil(2 * np.log2(largest / smallest))) + 1)


def sizes_about(places: Floats, spread: float, outlying: float) -> Floats:
    """For each size as the centre, each size's chance: near it, but for a share ``outlying``."""
    near = softmax(-0.5 * ((places[:, None] - places) / spread) ** 2, axis=1)
    return (1 - outlying) * near + outlying / len(places)


def visible(information: np.ndarray, sizes: Floats) -> Floats:
    """A weight near zero for the sizes that a shape with this information cannot tell from none."""
    z = np.multiply.outer(np.sqrt(np.maximum(information, 0.0)), sizes)
    return np.where((z >= tuning.SMALLEST_EFFECT / 2**0.5) | (sizes >= sizes[-1] / 2), 1.0, 1e-9)

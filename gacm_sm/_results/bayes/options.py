"""Check the ``prior`` argument."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._bayes.prior import Prior, inclusion_probabilities
from gacm_sm._messages import counted, listing, suggestion
from gacm_sm._results.prepared import Prepared
from gacm_sm._typing import Floats

_KEYS = ("expected_snps", "weights", "effect_size", "smoothness")
_WIDEST_RANGE, _SMOOTHEST = 1e6, 4


def read_prior(given: Any, prepared: Prepared, selects: bool) -> Prior:
    """Without ``selects`` the SNPs are given, and none has a prior probability."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"prior must be a dict with any of {listing(_KEYS)}, not {given!r}.")
    given = dict(given or {})
    if unknown := [key for key in given if key not in _KEYS]:
        raise ValueError(
            f"prior has no setting {unknown[0]!r}; it takes {listing(_KEYS)}."
            + suggestion(unknown[0], _KEYS)
        )
    expected, weights, size, smoothness = map(given.get, _KEYS)
    if smoothness is not None and not (_is_number(smoothness) and 0 <= smoothness <= _SMOOTHEST):
        raise ValueError(
            f"prior['smoothness'] must be a number from 0 to {_SMOOTHEST}, not {smoothness!r}."
        )
    if selects:
        probabilities = _probabilities(expected, _weights(weights, prepared))
    elif expected is None and weights is None:
        probabilities = np.zeros(len(prepared.names))
    else:
        raise ValueError(
            "With selected= the SNPs are given, so 'expected_snps' and 'weights' would do nothing. "
            "Take them out of prior, or leave out selected=."
        )
    return Prior(probabilities, _effect_size(size), smoothness)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and bool(np.isfinite(float(value)))


def _effect_size(size: Any) -> tuple[float, float] | None:
    if size is None:
        return None
    ends = list(size) if isinstance(size, tuple | list | np.ndarray) else [size, size]
    if len(ends) == 2 and all(map(_is_number, ends)) and 0 < ends[0] <= ends[1]:
        if ends[1] <= _WIDEST_RANGE * ends[0]:
            return float(ends[0]), float(ends[1])
        raise ValueError(f"prior['effect_size'] spans over {_WIDEST_RANGE:,.0f}-fold. Narrow it.")
    raise ValueError(
        "prior['effect_size'] must be a positive number, or a pair (smallest, largest), "
        f"not {size!r}."
    )


def _weights(given: Any, prepared: Prepared) -> Floats:
    """One for each SNP, zero for those that cannot be fitted."""
    names, weights = prepared.names, np.ones(len(prepared.names))
    if given is not None:
        named = isinstance(given, Mapping | pd.Series)
        try:
            values = np.array(pd.Series(given) if named else given, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError("prior['weights'] must hold numbers.") from None
        places = prepared.locate(list(given.keys()), "prior['weights']") if named else slice(None)
        if weights[places].shape != values.shape:
            raise ValueError(
                f"prior['weights'] needs one value for each of the {counted(len(names), 'SNP')}, "
                "or a dict or Series that names each SNP at most once."
            )
        weights[places] = values
        if (bad := ~np.isfinite(weights) | (weights < 0)).any():
            raise ValueError(
                f"prior['weights'] must be finite and not negative, unlike that of "
                f"{listing(names[bad])}. Use 1 where nothing is known."
            )
        if not weights.any():
            raise ValueError("prior['weights'] are all zero. For no SNPs, pass selected=[].")
    weights[list(prepared.screening.unusable)] = 0.0
    return weights


def _probabilities(expected: Any, weights: Floats) -> Floats:
    count = np.count_nonzero(weights)
    if expected is not None and not (_is_number(expected) and 0 < expected < count):
        raise ValueError(
            f"prior['expected_snps'] must lie above 0 and below the {counted(count, 'usable SNP')}"
            f", not {expected!r}. To fit them all, pass selected=."
        )
    if not count:
        return weights
    probabilities = inclusion_probabilities(weights, expected or min(1.0, count / 2))
    return np.minimum(probabilities, 1 - 1e-12)

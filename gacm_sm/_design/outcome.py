"""The outcome as numbers, checked against its family: statsmodels checks nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gacm_sm._messages import counted, listing
from gacm_sm._typing import Floats

# Alphabetical order would make "control" the event, and "unaffected".
_EVENTS = {"case", "cases", "affected", "yes", "true", "positive", "present", "dead", "died"}
_NON_EVENTS = {
    "control", "controls", "unaffected", "no", "false", "negative", "absent", "alive", "healthy",
    "normal", "none", "never",
}  # fmt: skip
_NEGATIONS = ("no ", "no_", "non", "not ", "not_", "not-")


@dataclass(frozen=True)
class Outcome:
    """``trials`` is 1 but for a two-column binomial. ``event`` is the level that counts as 1."""

    y: Floats
    trials: Floats
    event: str | None = None


def encode_outcome(name: str, pieces: list[Any], family: Any) -> Outcome:
    """From the values of the formula's left side."""
    columns = [
        column
        for piece in pieces
        for column in (np.asarray(piece).T if np.ndim(piece) == 2 else [piece])
    ]
    binomial = isinstance(family, families.Binomial)
    if len(columns) > (2 if binomial else 1):
        raise ValueError(
            f"The outcome {name!r} has {len(columns)} columns. Give one, or successes and failures "
            "with the Binomial family."
        )
    y, event = _as_numbers(name, pd.Series(columns[0]))
    if len(columns) == 1:
        return Outcome(y, np.ones(len(y)), event)
    failures = _as_numbers(name, pd.Series(columns[1]))[0]
    if min(y.min(), failures.min()) < 0:
        raise ValueError(f"The outcome {name!r} has negative counts. Correct them.")
    return Outcome(y / np.where(y + failures > 0, y + failures, 1.0), y + failures)


def check_outcome(name: str, y: Floats, family: Any) -> None:
    """Refuse values that the family cannot have."""
    label = type(family).__name__
    if np.ptp(y) == 0:
        raise ValueError(
            f"The outcome {name!r} has only one value, {y[0]:g}, in the rows used, so there is "
            "nothing to explain. Check its coding, and which rows were left out."
        )
    if isinstance(family, families.Binomial):
        if y.min() < 0 or y.max() > 1:
            if set(y) == {1, 2}:
                remedy = "It is coded 1/2: subtract 1, so that controls are 0 and cases 1."
            elif y.min() == -9:
                remedy = "If -9 means missing, set it to NaN; then code controls 0 and cases 1."
            else:
                remedy = "Recode it as 0/1, write 'successes + failures ~', or change the family."
            raise ValueError(
                f"A Binomial outcome lies between 0 and 1, but {name!r} runs from {y.min():g} to "
                f"{y.max():g}. {remedy}"
            )
    elif not isinstance(family, families.Gaussian):
        positive = isinstance(family, families.Gamma | families.InverseGaussian) or (
            getattr(family, "var_power", 0) >= 2
        )
        if bad := np.count_nonzero(y <= 0 if positive else y < 0):
            raise ValueError(
                f"The outcome {name!r} is {'zero or ' if positive else ''}negative in "
                f"{counted(bad, 'row')} (lowest: {y.min():g}), which the {label} family does not "
                "allow. Set codes for missing to NaN, or choose another family."
            )


def _as_numbers(name: str, values: pd.Series) -> tuple[Floats, str | None]:
    if values.dtype == bool:
        return values.to_numpy(dtype=np.float64), "True"
    plain = values if values.dtype.kind in "iuf" else values.astype(object)
    numbers = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=np.float64)
    if np.isfinite(numbers).all():
        return numbers, None
    if values.dtype.kind == "f":
        raise ValueError(
            f"The outcome {name!r} is infinite or undefined in "
            f"{counted(np.count_nonzero(~np.isfinite(numbers)), 'row')}. Correct the values or the "
            "transformation, or set those values to NaN to leave the rows out."
        )
    ordered = isinstance(values.dtype, pd.CategoricalDtype)
    levels = list(values.cat.categories) if ordered else sorted(plain.unique(), key=str)
    if len(levels) > 2 or np.isfinite(numbers).any():
        raise ValueError(
            f"The outcome {name!r} holds text ({listing(plain[np.isnan(numbers)].unique(), 4)}). "
            "It must be numbers, or text with two levels; set codes for missing to NaN."
        )
    event = max(reversed(levels), key=_eventfulness)
    return (plain == event).to_numpy(dtype=np.float64), str(event)


def _eventfulness(level: object) -> int:
    word = str(level).strip().lower()
    return (word in _EVENTS) - (word in _NON_EVENTS or word.startswith(_NEGATIONS))

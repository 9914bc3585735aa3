"""The design columns of a portable model, from the plain data that stands for patsy's terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gacm_sm._messages import counted, listing
from gacm_sm._portable.expressions import as_numbers, compile_expression
from gacm_sm._tables.ids import as_ids
from gacm_sm._typing import Floats


class PlainTerms:
    """Stands in for ``Terms``. In each product the first factor's columns change fastest."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        # Its language works row by row, and it reports text in a numeric factor itself.
        self.whole: list[str] = []
        self.numeric: list[str] = []
        self.names = [str(name) for name in entry["names"]]
        self._products = [[_Factor(factor) for factor in part] for part in entry["products"]]

    def __call__(self, variables: Mapping[str, Any], n: int) -> Floats:
        blocks = [np.empty((n, 0))]
        for factors in self._products:
            block = np.ones((n, 1))
            for factor in factors:
                block = (factor(variables, n)[:, :, None] * block[:, None, :]).reshape(n, -1)
            blocks.append(block)
        return np.hstack(blocks)


class _Factor:
    def __init__(self, entry: Mapping[str, Any]) -> None:
        self._code = entry["code"]
        self._levels: Any = entry.get("levels")
        self._values = compile_expression(self._code)
        if self._levels is not None:
            self._contrast = np.array(entry["contrast"], dtype=float).reshape(len(self._levels), -1)

    def __call__(self, variables: Mapping[str, Any], n: int) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = self._values(variables)
            if self._levels is None:
                values = as_numbers(values).astype(np.float64).reshape(n, -1)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ValueError(
                f"Cannot evaluate {self._code}: {error}. Give its columns the type and range "
                "that they had in the fit."
            ) from None
        if self._levels is not None:
            return self._contrast[self._places(np.ravel(values).tolist())]
        if bad := np.count_nonzero(~np.isfinite(values).all(axis=1)):
            raise ValueError(
                f"{self._code} is infinite or undefined in {counted(bad, 'row')}. Correct the "
                "values, or set them to NaN to leave the rows out."
            )
        return values

    def _places(self, values: list[Any]) -> list[int]:
        """By value, else by spelling: the code 2 may be a number in one file, text in another."""
        known: dict[Any, int] = {text: k for k, text in enumerate(as_ids(self._levels))}
        known |= {level: k for k, level in enumerate(self._levels)}
        keys = [v if v in known else text for v, text in zip(values, as_ids(values), strict=True)]
        if unseen := [key for key in dict.fromkeys(keys) if key not in known]:
            raise ValueError(
                f"{self._code} holds {listing(unseen)}, which the fit never saw; it knows "
                f"{listing(self._levels, 10)}. Recode or leave out those rows."
            )
        return [known[key] for key in keys]

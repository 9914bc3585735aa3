"""patsy terms with their learned state, in a form that can be saved.

No patsy object can be pickled, so the state is kept as plain data and patsy's ``DesignInfo`` is
rebuilt from it.
"""

import contextlib
import pickle
import sys
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy

from gacm_sm._messages import counted
from gacm_sm._typing import Floats

_KEEP_ALL = patsy.NAAction(NA_types=[])


class Scope:
    """The modules, functions and constants that a formula takes from its caller."""

    def __init__(self, names: dict[str, Any]) -> None:
        self._names = names
        # Code that was saved and is not yet unpacked, with the Python that it needs.
        self._packed: tuple[bytes, str | None] | None = None

    @property
    def names(self) -> dict[str, Any]:
        # Unpacked late, so that a saved model still opens where one of its modules is missing.
        if self._packed is not None:
            content, python = self._packed
            if python not in (None, sys.implementation.cache_tag):
                raise ValueError(
                    f"The formula calls a function of your own, which was saved under {python} and "
                    f"cannot run under {sys.implementation.cache_tag}. Use that version of Python, "
                    "or define the function in a module and fit again."
                )
            self._names, self._packed = self._names | pickle.loads(content), None
        return self._names

    def __getstate__(self) -> dict[str, Any]:
        """cloudpickle stores modules by name, and functions of a script or notebook whole."""
        import cloudpickle

        if self._packed is not None:
            return vars(self)
        arrays = {k: v for k, v in self._names.items() if isinstance(v, np.ndarray | np.generic)}
        content = cloudpickle.dumps({k: v for k, v in self._names.items() if k not in arrays})
        # Bytecode can crash any Python but the one that compiled it.
        python = sys.implementation.cache_tag if b"CodeType" in content else None
        return {"_names": arrays, "_packed": (content, python)}

    def evaluate(self, code: str, variables: Mapping[str, Any]) -> Any:
        """Run one piece of code that needs no learned state."""
        factor = patsy.EvalFactor(code)
        state: dict[str, Any] = {}
        with _explained([code]):
            for step in range(factor.memorize_passes_needed(state, self.environment())):
                factor.memorize_chunk(state, step, variables)
                factor.memorize_finish(state, step)
            return factor.eval(state, variables)

    def environment(self) -> Any:
        return patsy.EvalEnvironment([self.names, vars(patsy.builtins)])


@dataclass(frozen=True)
class Terms:
    """Turns variables into columns, the intercept left out."""

    all_names: list[str]
    factors: dict[str, dict[str, Any]]
    codings: list[tuple[tuple[str, ...], list[dict[str, Any]]]]
    scope: Scope

    @classmethod
    def learn(
        cls, terms: Sequence[Sequence[str]], variables: Mapping[str, Any], scope: Scope
    ) -> "Terms":
        """Find the categories, contrasts and stateful transforms of ``terms`` on the data."""
        listed = [patsy.Term([patsy.EvalFactor(code) for code in term]) for term in [(), *terms]]
        with _explained([code for term in terms for code in term]):
            (info,) = patsy.design_matrix_builders(
                [listed], lambda: iter([variables]), scope.environment(), _KEEP_ALL
            )
        factors = {
            factor.code: {
                "type": about.type,
                "num_columns": about.num_columns,
                "categories": about.categories,
                "eval_code": about.state["eval_code"],
                "transforms": {k: (type(t), vars(t)) for k, t in about.state["transforms"].items()},
            }
            for factor, about in info.factor_infos.items()
        }
        codings = [
            (tuple(factor.code for factor in term.factors), [_plain(part) for part in parts])
            for term, parts in info.term_codings.items()
        ]
        return cls(list(info.column_names), factors, codings, scope)

    @property
    def names(self) -> list[str]:
        return self.all_names[1:]

    def __call__(self, variables: Mapping[str, Any], n: int) -> Floats:
        if not self.factors:
            return np.empty((n, 0))
        with _explained(list(self.factors)):
            (matrix,) = patsy.build_design_matrices([self._info], variables, _KEEP_ALL)
        columns = np.asarray(matrix, dtype=np.float64)[:, 1:]
        if len(columns) != n:
            raise ValueError(
                f"{', '.join(self.factors)} gives {counted(len(columns), 'value')} for "
                f"{counted(n, 'row')}. Make it a column of the data."
            )
        for name, column in zip(self.names, columns.T, strict=True):
            if bad := np.count_nonzero(~np.isfinite(column)):
                raise ValueError(
                    f"{name} is infinite or undefined in {counted(bad, 'row')}. Correct the values "
                    "or the transformation, or set those values to NaN to leave the rows out."
                )
        return columns

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_info"}

    @cached_property
    def _info(self) -> Any:
        infos = {}
        for code, about in self.factors.items():
            transforms = {}
            for key, (kind, state) in about["transforms"].items():
                transforms[key] = kind.__new__(kind)
                vars(transforms[key]).update(state)
            state = {
                "eval_code": about["eval_code"],
                "transforms": transforms,
                "eval_env": self.scope.environment(),
            }
            factor = patsy.EvalFactor(code)
            infos[factor] = patsy.FactorInfo(
                factor, about["type"], state, about["num_columns"], about["categories"]
            )
        codings = OrderedDict(
            (patsy.Term([patsy.EvalFactor(code) for code in term]), [_subterm(p) for p in parts])
            for term, parts in self.codings
        )
        return patsy.DesignInfo(self.all_names, infos, codings)


def _plain(part: Any) -> dict[str, Any]:
    return {
        "factors": [factor.code for factor in part.factors],
        "contrasts": {
            factor.code: (contrast.matrix, list(contrast.column_suffixes))
            for factor, contrast in part.contrast_matrices.items()
        },
        "num_columns": part.num_columns,
    }


def _subterm(part: dict[str, Any]) -> Any:
    contrasts = {
        patsy.EvalFactor(code): patsy.ContrastMatrix(*contrast)
        for code, contrast in part["contrasts"].items()
    }
    factors = [patsy.EvalFactor(code) for code in part["factors"]]
    return patsy.SubtermInfo(factors, contrasts, part["num_columns"])


@contextlib.contextmanager
def _explained(codes: list[str]) -> Iterator[None]:
    """Give patsy's errors as ValueError. NaN and infinity are reported by name afterwards."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="patsy")
            yield
    except patsy.PatsyError as error:
        culprit = getattr(error.origin, "code", None) or ", ".join(codes)
        raise ValueError(f"Cannot evaluate {culprit}: {error.message}") from error
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ValueError(f"Cannot evaluate {', '.join(codes)}: {error}") from error

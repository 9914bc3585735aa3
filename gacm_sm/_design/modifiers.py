"""What a SNP's effect may vary with: environments, as curves, and linear modifiers."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gacm_sm._design import anonymous, code
from gacm_sm._design.basis import (
    CurveBasis,
    bulk_range,
    orthonormal_basis,
    printed_basis,
    quantile_space,
)
from gacm_sm._design.formula import SplineOptions
from gacm_sm._design.tensor import tensor_columns
from gacm_sm._design.terms import Scope, Terms
from gacm_sm._design.variables import Variables
from gacm_sm._messages import DataError
from gacm_sm._typing import Floats, Ints

_SPLINE_TERMS = ("bs", "cr", "cc")
_BOUNDS = ("lower_bound", "upper_bound")
SPLINE_X = "_gacm_x"


@dataclass(frozen=True)
class TermSpace:
    """The space of a user's patsy spline, held flat beyond ``limits``."""

    terms: Terms
    limits: tuple[float, float]

    def __call__(self, x: Floats) -> Floats:
        return self.terms({SPLINE_X: np.clip(x, *self.limits)}, len(x))


@dataclass(frozen=True)
class Environment:
    """One continuous modifier.

    ``values`` gives the x of its splines, which reach over ``limits``. Where x is a transform of a
    single ``variable``, the environment is named after it, and ``shown`` is in that one's units.
    ``visits`` is the most rows that one person has; with 0, as in early fits, knots never move.
    """

    name: str
    expression: str
    values: Terms
    variable: str | None
    limits: tuple[float, float]
    shown: tuple[float, float]
    space: TermSpace | None
    visits: int = 0

    def x(self, variables: Variables, n: int) -> Floats:
        return self.values(variables, n)[:, 0]

    def from_shown(self, points: Floats) -> Floats:
        """The x of points given in the units that the environment's name refers to."""
        if self.variable is None:
            return points
        return self.x({self.variable: pd.Series(points)}, len(points))

    def beyond(self, x: Floats) -> int:
        """How many values lie where the curves are held flat."""
        low, high = self.limits
        margin = 1e-9 * (high - low)
        return int(np.count_nonzero((x < low - margin) | (x > high + margin)))

    def basis(
        self, x: Floats, frequency: Floats, n_knots: int, options: SplineOptions
    ) -> CurveBasis:
        inside = np.clip(x, *self.limits)
        if self.space is not None:
            return orthonormal_basis(self.space, inside, frequency)
        space = quantile_space(x, frequency, n_knots, options.degree, self.limits)
        space = replace(
            space, interior=anonymous.between(space.interior, x, frequency, self.visits)
        )
        build = printed_basis if options.basis == "paper" else orthonormal_basis
        return build(space, inside, frequency)


def learn_environment(
    piece: str, variables: Variables, frequency: Floats, scope: Scope, visits: int = 1
) -> Environment:
    """From an item of ``env``: a column, an expression, or a patsy spline of either."""
    node = inner = code.parse(piece)
    is_spline = isinstance(node, ast.Call) and code.called(node) in _SPLINE_TERMS and node.args
    if is_spline:
        assert isinstance(node, ast.Call)
        inner, node.args[0] = node.args[0], ast.Name(SPLINE_X)
    expression = ast.unparse(inner)
    name, variable = _name(expression, variables)

    values = _numeric_terms(name, expression, variables, scope)
    x = values(variables, len(frequency))[:, 0]
    if np.ptp(x) <= 1e-12 * np.abs(x).max():
        raise DataError(
            f"The environment {name!r} is constant ({x[0]:g}) in the rows used, so no effect can "
            "vary with it. Take it out of env."
        )
    cyclic = code.called(node) == "cc"
    low, high = (-np.inf, np.inf) if cyclic else bulk_range(x, frequency)
    bulk = (x >= low) & (x <= high)
    limits = (low, high) if cyclic else anonymous.ends(x[bulk], frequency[bulk], visits, True)
    units = x if variable is None else variables[variable].to_numpy(dtype=np.float64)
    shown = anonymous.ends(units[bulk], frequency[bulk], visits, False)
    space = _own_space(node, np.clip(x, low, high), limits, scope) if is_spline else None
    return Environment(
        name, expression, values, variable, space.limits if space else limits, shown, space, visits
    )


def _own_space(call: ast.expr, x: Floats, limits: tuple[float, float], scope: Scope) -> TermSpace:
    """Wider bounds leave the curves of ``bs`` as they are, but not those of ``cr`` and ``cc``."""
    assert isinstance(call, ast.Call)
    if code.called(call) == "bs":
        given = {word.arg: ast.unparse(word.value) for word in call.keywords}
        given |= dict(zip(_BOUNDS, map(ast.unparse, call.args[5:]), strict=False))
        low, high = (
            float(scope.evaluate(given[key], {})) if given.get(key, "None") != "None" else limit
            for key, limit in zip(_BOUNDS, limits, strict=True)
        )
        call.args, call.keywords = call.args[:5], [k for k in call.keywords if k.arg not in _BOUNDS]
        call.keywords += map(ast.keyword, _BOUNDS, map(ast.Constant, (low, high)))
        # Bounds that cut off some people are left for patsy to refuse.
        limits = min(max(low, limits[0]), x.min()), max(min(high, limits[1]), x.max())
    return TermSpace(Terms.learn([[ast.unparse(call)]], {SPLINE_X: x}, scope), limits)


@dataclass(frozen=True)
class Linear:
    """A modifier that enters linearly: one column, or a categorical one's contrasts."""

    name: str
    terms: Terms
    kept: Ints

    @property
    def names(self) -> list[str]:
        return [self.terms.names[j] for j in self.kept]

    def __call__(self, variables: Variables, n: int) -> Floats:
        return self.terms(variables, n)[:, self.kept]


def learn_linear(piece: str, variables: Variables, scope: Scope) -> Linear:
    """From an item of ``linear``."""
    terms = Terms.learn([[piece]], variables, scope)
    return Linear(_name(piece, variables)[0], terms, np.arange(len(terms.names)))


@dataclass(frozen=True)
class Crossed:
    """Each covariate times each modifier's columns; all are centred, to keep the main effects."""

    covariates: Linear
    environments: list[Environment]
    bases: list[CurveBasis]
    linear: list[Linear]
    centres: list[Floats]

    @property
    def names(self) -> list[str]:
        varying = modifier_names(self.environments, self.bases, self.linear)
        return [f"{first}:{second}" for first in self.covariates.names for second in varying]

    def __call__(self, variables: Variables, n: int) -> Floats:
        terms = zip([self.covariates, *self.linear], self.centres, strict=True)
        covariates, *linear = (term(variables, n) - centre for term, centre in terms)
        curves = [
            basis(env.x(variables, n))
            for env, basis in zip(self.environments, self.bases, strict=True)
        ]
        return tensor_columns(covariates.T, np.hstack([np.empty((n, 0)), *curves, *linear]))


def modifier_names(
    environments: list[Environment], bases: list[CurveBasis], linear: list[Linear]
) -> list[str]:
    """The labels of the columns that a SNP's effect varies with."""
    return [
        f"s({env.name})[{j + 1}]"
        for env, basis in zip(environments, bases, strict=True)
        for j in range(len(basis.scales))
    ] + [name for term in linear for name in term.names]


def _name(expression: str, variables: Variables) -> tuple[str, str | None]:
    """A modifier's name, and its variable where the expression transforms just one."""
    if (plain := code.column_name(code.parse(expression))) is not None:
        return plain, None
    used = [name for name in code.values_in(expression) if name in variables]
    if len(used) == 1 and isinstance(variables[used[0]], pd.Series):
        numeric = variables[used[0]].dtype.kind in "iuf"
        return used[0], used[0] if numeric else None
    return expression, None


def _numeric_terms(name: str, expression: str, variables: Variables, scope: Scope) -> Terms:
    """Two levels of any type make one column, a line; more levels make no curve."""
    terms = Terms.learn([[expression]], variables, scope)
    if len(terms.names) > 1:
        raise DataError(
            f"The environment {name!r} is not one numeric column. Put a categorical modifier in "
            "linear=[...]; for a spline of your own use bs, cr or cc."
        )
    if terms.whole:
        raise DataError(
            f"The environment {expression} gives each row a value that depends on the other rows, "
            "so its curves could not be drawn at other values. Use center() or standardize(), or "
            "compute it as a column of the data."
        )
    if not terms.names:
        raise DataError(
            f"The environment {name!r} is constant in the rows used. Take it out of env."
        )
    return terms

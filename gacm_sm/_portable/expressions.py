"""The small language of a portable model's columns.

It is spelled as Python, but interpreted here: nothing from a file reaches ``eval``. Files rely on
it for ever, so entries may be added to these tables and never changed.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import patsy

from gacm_sm._design import code

ELEMENTWISE: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "abs", "arcsinh", "ceil", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p",
        "log2", "maximum", "minimum", "power", "round", "sign", "sin", "sqrt", "square", "tanh",
        "where",
    )
}  # fmt: skip
# The arguments that leave each spline nothing to learn from the rows that it is given.
SPLINES = {
    "bs": {"knots", "lower_bound", "upper_bound", "degree", "include_intercept"},
    "cr": {"knots", "lower_bound", "upper_bound", "constraints"},
    "cc": {"knots", "lower_bound", "upper_bound", "constraints"},
    "te": {"constraints"},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power,
    ast.BitAnd: np.bitwise_and, ast.BitOr: np.bitwise_or,
    ast.USub: np.negative, ast.UAdd: np.positive, ast.Invert: np.invert,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip

Compiled = Callable[[Mapping[str, Any]], Any]


def compile_expression(text: str) -> Compiled:
    """A function of the columns. What the language lacks is refused before anything runs."""
    return _compile(code.parse(text))


def as_numbers(values: Any) -> Any:
    """Truth values stay so, since ``~`` and ``+`` mean other things for them."""
    array = np.asarray(values)
    return array if array.dtype == bool else array.astype(np.float64)


def _compile(node: ast.expr) -> Compiled:
    if (name := code.column_name(node)) is not None:
        return lambda columns: np.asarray(columns[name])
    match node:
        case ast.Constant(value=str() | int() | float() | None) | ast.List() | ast.Tuple():
            value = _literal(node)
            return lambda columns: value
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _numeric(_OPERATORS[type(op)], [operand])
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _numeric(_OPERATORS[type(op)], [left, right])
        case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return _numeric(_OPERATORS[type(op)], [left, right])
        case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
            equal = _matching(np.equal, left, right)
            return equal if isinstance(op, ast.Eq) else lambda columns: ~equal(columns)
        case ast.Call(ast.Name("isin"), [left, ast.List() | ast.Tuple() as right], []):
            return _matching(np.isin, left, right)
        case ast.Call(ast.Name("round"), [values, ast.Constant(int(digits))], []):
            return _numeric(lambda x: np.round(x, digits), [values])
        case ast.Call(ast.Name(function), arguments, []) if function in ELEMENTWISE:
            return _numeric(ELEMENTWISE[function], arguments)
        case ast.Call(ast.Name(function), arguments, keywords) if function in SPLINES:
            options = {str(keyword.arg): _literal(keyword.value) for keyword in keywords}
            if set(options) == SPLINES[function] and options.get("constraints") != "center":
                return _numeric(lambda *x: getattr(patsy, function)(*x, **options), arguments)
    raise _unknown(node)


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise _unknown(node) from None


def _numeric(function: Callable[..., Any], operands: list[ast.expr]) -> Compiled:
    parts = [_compile(operand) for operand in operands]

    def evaluate(columns: Mapping[str, Any]) -> Any:
        values = [part(columns) for part in parts]
        return function(*(None if value is None else as_numbers(value) for value in values))

    return evaluate


def _matching(function: Callable[..., Any], left: ast.expr, right: ast.expr) -> Compiled:
    parts = [_compile(left), _compile(right)]

    def evaluate(columns: Mapping[str, Any]) -> Any:
        sides = [np.asarray(part(columns), dtype=object) for part in parts]
        # A column of codes that was text in the fit may be read as numbers from another file.
        if len({any(isinstance(value, str) for value in side.flat) for side in sides}) > 1:
            raise ValueError("it compares text with numbers, which are never equal")
        return np.asarray(function(*sides), dtype=bool)

    return evaluate


def _unknown(node: ast.expr) -> ValueError:
    return ValueError(f"{ast.unparse(node)} is not among the expressions of a portable model")

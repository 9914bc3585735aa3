"""NumPy's, pandas' and SciPy's objects as plain values, for a pickle that outlives their versions.

Their own pickles name private classes, which change between releases. Saved files refer to the
functions here that rebuild each kind, so those never move or change their arguments.
"""

import pickle
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def reduce(obj: Any) -> Any:
    """What ``__reduce__`` would return, or NotImplemented to leave the object to its library."""
    if isinstance(obj, np.ndarray | np.generic):
        return _reduce_array(obj)
    if type(obj) is pd.DataFrame:
        return frame, ([_values(column) for _, column in obj.items()], obj.index, obj.columns)
    if type(obj) is pd.Series:
        return series, (_values(obj), obj.index, obj.name)
    if isinstance(obj, pd.RangeIndex):
        return range_index, (obj.start, obj.stop, obj.step, obj.name)
    if isinstance(obj, pd.MultiIndex):
        return multi_index, (list(obj.levels), list(obj.codes), list(obj.names))
    if isinstance(obj, pd.Index):
        return index, (_values(obj), obj.name)
    if isinstance(obj, pd.Categorical):
        return categorical, (obj.codes, obj.dtype)
    if isinstance(obj, pd.CategoricalDtype):
        return categories, (obj.categories, obj.ordered)
    if isinstance(obj, _NULLABLE):
        return nullable, (obj.to_numpy(dtype=object, na_value=None), obj.dtype.name)
    if isinstance(obj, pd.api.extensions.ExtensionArray) and isinstance(obj.dtype, pd.StringDtype):
        return text, (obj.to_numpy(dtype=object, na_value=np.nan),)
    if isinstance(obj, sparse.csr_array):
        return sparse_matrix, (obj.data, obj.indices, obj.indptr, obj.shape)
    return NotImplemented


def _reduce_array(obj: Any) -> Any:
    values = np.asarray(obj)
    if type(obj) is np.ma.MaskedArray or values.dtype.kind not in "biufmMUO":
        return NotImplemented
    if values.dtype.kind == "f" and values.dtype.itemsize > 8:
        # patsy learns in extended precision, whose bytes mean another number on another processor.
        values = values.astype(np.float64)
    if isinstance(obj, np.generic):
        return scalar, (values,)
    if values.dtype.kind == "O":
        return objects, (values.ravel().tolist(), values.shape)
    # A large table of genotypes lies column by column, and is not copied to turn it.
    order: Any = "F" if values.flags.f_contiguous else "C"
    content = pickle.PickleBuffer(values.ravel(order).view(np.uint8).data)
    return array, (content, values.dtype.str, values.shape, order)


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def array(content: bytes, dtype: str, shape: tuple[int, ...], order: Any) -> np.ndarray:
    owned = content if isinstance(content, bytearray) else bytearray(content)
    return np.frombuffer(owned, dtype).reshape(shape, order=order)


def objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def scalar(values: np.ndarray) -> Any:
    return values[()]


def series(values: Any, labels: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, labels, values.dtype, name)


def frame(columns: list[Any], labels: pd.Index, names: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(labels))
    table = pd.DataFrame({j: series(values, rows, j) for j, values in enumerate(columns)}, rows)
    return table.set_axis(labels).set_axis(names, axis=1)


def index(values: Any, name: Any) -> pd.Index:
    return pd.Index(values, values.dtype, name=name, tupleize_cols=False)


def range_index(start: int, stop: int, step: int, name: Any) -> pd.Index:
    return pd.RangeIndex(start, stop, step, name=name)


def multi_index(levels: list[pd.Index], codes: list[np.ndarray], names: list[Any]) -> pd.Index:
    return pd.MultiIndex(levels, codes, names=names)


def categorical(codes: np.ndarray, dtype: pd.CategoricalDtype) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, dtype=dtype)


def categories(levels: pd.Index, ordered: bool) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(levels, ordered)


def nullable(values: np.ndarray, dtype: str) -> Any:
    return pd.array(values, dtype=dtype)


def text(values: np.ndarray) -> Any:
    """In whichever type this pandas gives to text."""
    dtype = pd.Series(["text"]).dtype
    return values if isinstance(dtype, np.dtype) else pd.array(values, dtype=dtype)


def sparse_matrix(data: np.ndarray, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((data, indices, starts), shape)

"""The saved form of a fit: a pickle that names this package's records, not where they live.

Files refer to ``restore``, ``blank`` and ``doubtful`` here, to ``plain_values`` and to the model's
class, so those never move. Any other class can, as long as ``_KINDS`` follows it. A change to one's
fields needs a new ``FORMAT`` and a step in ``restore`` that upgrades the older state.
"""

import dataclasses
import io
import pickle
from typing import Any

from gacm_sm._design.basis import CurveBasis
from gacm_sm._design.formula import Formula, SplineOptions
from gacm_sm._design.layout import Layout
from gacm_sm._design.modifiers import Crossed, Environment, Linear, TermSpace
from gacm_sm._design.outcome import Outcome
from gacm_sm._design.sample import Sample
from gacm_sm._design.splines import SplineSpace
from gacm_sm._design.terms import Scope, Terms
from gacm_sm._fitting.procedure import Estimator
from gacm_sm._fitting.selection import Settings
from gacm_sm._genotypes.records import GENOTYPE_KINDS
from gacm_sm._inference.wald import ShapeTests
from gacm_sm._messages import Doubt
from gacm_sm._results import plain_values
from gacm_sm._results.bayes.records import BAYES_KINDS
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.selection import Selection

FORMAT = 1
_KINDS: dict[str, type] = {
    **GENOTYPE_KINDS,
    **BAYES_KINDS,
    "curve_basis": CurveBasis,
    "crossed": Crossed,
    "environment": Environment,
    "estimates": Estimates,
    "estimator": Estimator,
    "fitted": Fitted,
    "formula": Formula,
    "layout": Layout,
    "linear": Linear,
    "outcome": Outcome,
    "prepared": Prepared,
    "sample": Sample,
    "scope": Scope,
    "selection": Selection,
    "settings": Settings,
    "shape_tests": ShapeTests,
    "spline_options": SplineOptions,
    "spline_space": SplineSpace,
    "term_space": TermSpace,
    "terms": Terms,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


class _Packer(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Doubt):
            return doubtful, (str(obj),)
        if type(obj) not in _NAMES:
            return plain_values.reduce(obj)
        if isinstance(obj, Scope):
            state = obj.__getstate__()
        elif dataclasses.is_dataclass(obj):
            # Only the fields: cached values are made again, and may hold people's data.
            state = {field.name: getattr(obj, field.name) for field in dataclasses.fields(obj)}
        else:
            state = vars(obj)
        return blank, (_NAMES[type(obj)],), state


def pack(*parts: Any) -> tuple[Any, ...]:
    """What ``__reduce__`` returns for results of a model's class, and what makes them."""
    buffer = io.BytesIO()
    _Packer(buffer, protocol=5).dump(parts)
    return restore, (FORMAT, buffer.getvalue())


def blank(name: str) -> Any:
    """An empty record, for pickle to fill."""
    return object.__new__(_KINDS[name])


def doubtful(note: str) -> Doubt:
    """A note that was a doubt when it was saved."""
    return Doubt(note)


def restore(version: int, packed: bytes) -> Any:
    """The results that ``pack`` was given."""
    if version > FORMAT:
        raise ValueError(
            f"This model was saved in format {version}, and this gacm_sm reads up to {FORMAT}. "
            "Upgrade gacm_sm."
        )
    model_class, *parts = pickle.loads(packed)
    return model_class._results(*parts)

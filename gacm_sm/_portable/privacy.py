"""Whether a model gives a person away: by name, by a value, or by a coefficient of their own."""

import ast
import contextlib
import io
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gacm_sm._design import code
from gacm_sm._design.layout import Layout
from gacm_sm._design.modifiers import SPLINE_X
from gacm_sm._design.sample import Sample
from gacm_sm._design.terms import Terms
from gacm_sm._messages import (
    InputError,
    Names,
    Note,
    Phrase,
    UnavailableError,
    counted,
    listing,
    note,
    warn,
)
from gacm_sm._portable.freezing import LONGEST_LIST
from gacm_sm._records.fit import AnyRecord, BayesRecord, Fitted
from gacm_sm._typing import Bools, Floats

# The kinds of the notes that remove_data() leaves on what it found. A portable file has no types.
TERMS, SNPS, TYPES = "personal terms", "personal SNPs", "personal types"
# A threshold such as 65 or 2.5 is somebody's value by chance, and so is a code such as "F".
_ROUND_DIGITS, _SHORT_TEXT = 4, 3
# The leverage: the share of a fitted value that is the row's own outcome.
_FOLLOWED = 0.99
_PROMISE = "A model to share holds nothing of any one person, but "


def without_people(record: AnyRecord) -> AnyRecord:
    """The record less its rows, with a note on whatever could still give a person away."""
    if (fitted := record.fitted) is None:
        return record
    estimates = replace(record.estimates, variants=_blurred(record.estimates.variants))
    # A loaded model may lack its genotype file, or a module that its formula calls.
    with contextlib.suppress(OSError, ImportError, InputError):
        estimates = replace(
            estimates,
            notes=[*estimates.notes, *_findings(record, fitted)],
            statistics=estimates.statistics | {"checked": 1.0},
        )
    if isinstance(record, BayesRecord):
        posterior = replace(record.posterior, visited=_blurred(record.posterior.visited))
        record = replace(record, posterior=posterior)
    return replace(record, estimates=estimates, fitted=None)


def refuse_personal(record: AnyRecord, pickled: bool) -> None:
    """Before a record from ``without_people`` is written, as a pickle or a portable model."""
    estimates = record.estimates
    for told in estimates.notes:
        if told.kind in (TERMS, SNPS) or (pickled and told.kind == TYPES):
            raise UnavailableError(_PROMISE + told.template, **told.fields)
    rows = min(LONGEST_LIST + 1, estimates.statistics["nobs"])
    for terms in estimates.layout.terms if pickled else []:
        for text in terms.factors:
            if (held := _held(text, terms)).longest > LONGEST_LIST or held.rows >= rows:
                raise UnavailableError(
                    f"{_PROMISE}{text} would take a table or list of {held.longest:,} entries from "
                    "your script into the file. Compute the term as a column of the data, or let "
                    "its function use plain numbers alone, and fit again."
                )
    if not estimates.statistics.get("checked"):
        factors = [factor for terms in estimates.layout.terms for factor in terms.factors.items()]
        if unchecked := [text for text, about in factors if about["type"] == "categorical"]:
            message = (
                "Without the data it cannot be checked that no category of {terms} is one person's "
                "alone. Check that yourself, or fit again."
            )
            warn("unchecked privacy", message, terms=listing(unchecked))


def withheld_terms(record: AnyRecord) -> list[str]:
    """The terms that are about one person, whether or not the data are still there."""
    if record.fitted is not None:
        return _personal_terms(record.estimates.layout, record.fitted)
    found = (told.fields["terms"] for told in record.estimates.notes if told.kind == TERMS)
    return [term for names in found if isinstance(names, Names) for term in names.shown]


def _findings(record: AnyRecord, fitted: Fitted) -> Iterator[Note]:
    layout, sample = record.estimates.layout, fitted.data.sample
    if terms := _personal_terms(layout, fitted):
        message = (
            "{terms} names a person, or has a value or combination that only one person has. "
            "Merge rare categories, or leave out that term or person, and fit again."
        )
        yield note(TERMS, message, terms=listing(terms, len(terms)))
    if snps := _personal_snps(record, fitted):
        message = (
            "SNP {snps} has only one carrier, in all or in one category of a modifier. Leave out "
            "the rarest SNPs with {maf}, and fit again."
        )
        yield note(SNPS, message, snps=listing(snps), maf=Phrase("the maf filter", "--maf"))
    variables = sample.variables
    if typed := [name for name in layout.categories if _lone_values(variables[name], sample)]:
        message = (
            "the type of {columns} lists a category that only one person has. Convert the column "
            "with astype(str), and fit again."
        )
        yield note(TYPES, message, columns=listing(typed))
    if splines := list(dict.fromkeys(_personal_knots(record, fitted))):
        message = (
            "The model keeps a knot or bound of {splines} that is one person's own value. To keep "
            "it out, give the spline round knots=, lower_bound= and upper_bound=, or use a plain "
            "env=[...], and fit again."
        )
        warn("personal knots", message, splines=listing(splines))
    if not (terms or snps) and (followed := _followed(record, fitted)):
        message = (
            "The curves follow the outcomes of {rows} so closely that the model gives them away to "
            "whoever knows those people's genotypes and environments. Before you share it, leave "
            "out SNPs with few carriers, or transform an environment with a long tail."
        )
        warn("followed", message, rows=counted(followed, "row"))


def _followed(record: AnyRecord, fitted: Fitted) -> int:
    """The rows whose fitted mean is all but their own outcome."""
    with contextlib.suppress(OSError):
        if record.repeatable:
            alone = fitted.data.sample.frequency == 1
            return int(np.sum(alone & (fitted.solution.leverage > _FOLLOWED)))
    return 0


def _personal_terms(layout: Layout, fitted: Fitted) -> list[str]:
    """The names of their levels are left out."""
    sample = fitted.data.sample
    variables, found = sample.variables, []
    columns = {name: values for name, values in variables.items() if isinstance(values, pd.Series)}
    lone = {name: _lone_values(values, sample) for name, values in columns.items()}
    labels = (*sample.genotypes.samples, *sample.index)
    telling = {label for label in labels if isinstance(label, str)}.union(*lone.values())
    for terms in layout.terms:
        for text, about in terms.factors.items():
            used, held = code.values_in(text), _held(text, terms).values
            texts = {value for value in held if isinstance(value, str)}
            if sample.ids is not None and sample.ids.name in used:
                found.append(str(sample.ids.name))
            elif naming := [name for name in used if texts & lone.get(name, set())]:
                found += naming
            elif any(map(_is_distinctive, held & telling)):
                found.append(text)
            elif about["type"] == "categorical":
                values = terms.scope.evaluate(text, variables)
                # C(...) gives its values in a box.
                values = values.data if hasattr(values, "contrast") else values
                found += [text] * bool(_lone_values(pd.Series(np.asarray(values)), sample))
    if not found:
        design = np.hstack([terms(variables, len(sample.rows)) for terms in layout.terms])
        owners = [
            ":".join(term)
            for terms in layout.terms
            for term, parts in terms.codings
            for part in parts
            for _ in range(part["num_columns"] * bool(term))
        ]
        found += [owners[j] for j in np.flatnonzero(_singling(design, sample))]
    return list(dict.fromkeys(found))


def _singling(columns: Floats, sample: Sample) -> Bools:
    """Those columns that combine into one that is zero for all but one person.

    The fit then passes through that person's outcome, whatever the coding of the categories.
    """
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    scaled = np.column_stack([centred / np.where(lengths, lengths, 1), np.ones(len(columns))])
    scaled[:, -1] /= np.sqrt(len(columns))
    span, used = linalg.orth(scaled, rcond=1e-9), np.zeros(columns.shape[1], dtype=bool)
    # A row with a frequency stands for several people.
    span[sample.frequency > 1] = 0
    people = sample.genotype_rows[sample.rows]
    for person in np.flatnonzero(np.bincount(people, (span**2).sum(axis=1)) > 1 - 1e-9):
        own, sizes, _ = np.linalg.svd(span[people == person], full_matrices=False)
        if sizes[0] > 1 - 1e-9:
            target = np.zeros(len(columns))
            target[people == person] = own[:, 0]
            return np.abs(np.linalg.lstsq(scaled, target, rcond=1e-9)[0][:-1]) > 1e-6
    return used


def _personal_snps(record: AnyRecord, fitted: Fitted) -> list[str]:
    """The SNPs whose coefficients tell the outcome of a lone carrier."""
    data, selected, found = fitted.data, record.estimates.selected, []
    variants = record.estimates.variants
    variants = record.posterior.visited if isinstance(record, BayesRecord) else variants
    own = np.hstack([np.empty((len(fitted.eta), 0)), *data.coordinates.columns.linear])
    for name, column, mean in variants[["column", "mean"]].itertuples():
        (values,) = (
            [fitted.snps[selected.index(name)]]
            if name in selected
            else data.snps.raw(np.array([column]))
        )
        # A missing call holds the mean, and is nobody's genotype.
        absent = np.isclose(values, mean, atol=0) & (variants.at[name, "missing"] > 0)
        called = np.where(absent, np.median(values), values)[:, None]
        slopes = own if name in selected else own[:, :0]
        singling = _singling(np.hstack([slopes, called, called * slopes]), data.sample)
        found += [name] * bool(singling[slopes.shape[1] :].any())
    return found


def _personal_knots(record: AnyRecord, fitted: Fitted) -> Iterator[str]:
    """patsy takes its knots from the data as they are, and so did our splines in early fits."""
    layout, sample = record.estimates.layout, fitted.data.sample

    def personal(knots: Any, x: Any) -> bool:
        lone = np.array([*_lone_values(pd.Series(np.ravel(x)), sample)], dtype=float)
        return bool(np.isclose(np.array([*knots], dtype=float)[:, None], lone, 1e-13, 0).any())

    places = [(terms, sample.variables, "") for terms in layout.terms]
    for env, x in zip(layout.environments, fitted.data.coordinates.columns.x, strict=True):
        if env.space is not None:
            places.append((env.space.terms, {SPLINE_X: x}, env.name))
        elif not env.visits and personal(env.limits, x):
            yield env.name
    for terms, variables, name in places:
        for text, about in terms.factors.items():
            learned = (state.get("_all_knots", ()) for _, state in about["transforms"].values())
            knots = {float(knot) for some in learned for knot in some} - _held(text, terms).values
            for call in ast.walk(code.parse(text)) if knots else ():
                if isinstance(call, ast.Call) and code.called(call) in ("bs", "cr", "cc"):
                    x = terms.scope.evaluate(ast.unparse((call.args or [call])[0]), variables)
                    if np.size(x) == len(sample.rows) and personal(knots, x):
                        yield name or text


def _blurred(variants: pd.DataFrame) -> pd.DataFrame:
    """The lowest and highest value of a dosage or an exposure are somebody's, to the last digit."""
    step = 10.0 ** np.floor(np.log10(variants["sd"].where(variants["sd"] > 0, 1.0)))
    low, high = variants["low"], variants["high"]
    return variants.assign(
        low=low.where(low % 1 == 0, np.floor(low / step) * step),
        high=high.where(high % 1 == 0, np.ceil(high / step) * step),
    )


def _lone_values(values: pd.Series, sample: Sample) -> set[Any]:
    """A person may have several rows, and a row with a frequency stands for several people."""
    codes, distinct = pd.factorize(values)
    rows = pd.DataFrame({"value": codes, "person": sample.genotype_rows[sample.rows]})
    first = ~rows.duplicated().to_numpy() & (codes >= 0)
    people = np.bincount(codes[first], sample.frequency[first], len(distinct))
    return set(distinct[people == 1])


def _is_distinctive(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) > _SHORT_TEXT and not value.isdigit()
    return float(f"{value:.{_ROUND_DIGITS}g}") != value


@dataclass
class _Held:
    """The texts and numbers in some objects, their longest collection, and their longest table."""

    values: set[Any]
    longest: int = 0
    rows: int = 0

    def see(self, item: Any) -> bool | None:
        """As a pickler's ``persistent_id``: True where there is no need to look inside."""
        if isinstance(item, str | int | float | np.number):
            self.values.add(item)
        elif isinstance(item, np.ndarray | pd.DataFrame | pd.Series | pd.Index):
            self.rows = max(self.rows, *item.shape, 0)
            self.longest = max(self.longest, self.rows)
            if max(item.shape, default=0) <= LONGEST_LIST:
                for part in (item, getattr(item, "index", ())):
                    self.values.update(
                        cell
                        for cell in np.ravel(np.asarray(part, dtype=object))
                        if isinstance(cell, str | int | float)
                    )
            return True
        elif isinstance(item, list | tuple | set | frozenset | dict):
            self.longest = max(self.longest, len(item))
        return None


def _held(text: str, terms: Terms) -> _Held:
    """All that saving a factor takes along: a script's function brings the globals that it uses."""
    import cloudpickle

    held, scope = _Held(set()), terms.scope.names

    class Watcher(cloudpickle.Pickler):
        persistent_id = staticmethod(held.see)

    names = [*code.values_in(text), *code.functions_in(text)]
    parts = [scope[name] for name in names if name in scope]
    transforms = terms.factors[text]["transforms"].values()
    parts += [state for kind, state in transforms if not kind.__module__.startswith("patsy.")]
    # What cannot be pickled cannot be saved either.
    with contextlib.suppress(TypeError, pickle.PicklingError):
        Watcher(io.BytesIO()).dump(parts)
    for node in ast.walk(code.parse(text)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            held.values |= (
                {node.value} if isinstance(node.value, str) else {node.value, -node.value}
            )
    return held

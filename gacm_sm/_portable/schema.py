"""The portable format's account of a model's columns, written and read side by side.

The manual describes every field. Files of every ``VERSION`` must open for ever: when the
package's records change, these functions change with them, and the fields do not.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gacm_sm._design.basis import CurveBasis, SplineSpace
from gacm_sm._design.formula import Formula
from gacm_sm._design.layout import Layout
from gacm_sm._design.modifiers import SPLINE_X, Crossed, Environment, Linear, TermSpace
from gacm_sm._design.sizes import MOST_DEGREE
from gacm_sm._design.terms import Terms
from gacm_sm._portable.expressions import MOST_COLUMNS, MOST_SPLINES, PlainTerms, check
from gacm_sm._portable.freezing import freeze_terms
from gacm_sm._records.polygenic import PolygenicScore
from gacm_sm._typing import ArrayLike, Floats, Ints

FORMAT, VERSION = "gacm_sm model", 2
_SNP_TEXT = ("id", "chrom", "counted", "other")

Entry = Mapping[str, Any]


def write_design(layout: Layout, bases: list[CurveBasis]) -> dict[str, Any]:
    """How the data's columns become the design's."""

    def terms(learned: Terms) -> dict[str, Any]:
        return freeze_terms(learned, layout.needs, layout.categories)

    covariates = layout.covariates
    if isinstance(covariates, Crossed):
        crossed = {
            "bases": [_write_basis(basis) for basis in covariates.bases],
            "centres": [centre.tolist() for centre in covariates.centres],
        }
        own: dict[str, Any] = {"crossed": crossed}
    else:
        own = {"terms": terms(covariates)}
    return {
        "formula": layout.formula.text,
        "outcome": layout.formula.outcome_name,
        "intercept": layout.formula.intercept,
        "columns": layout.needs,
        "covariates": own | {"kept": layout.kept.tolist()},
        "environments": [
            {
                "name": env.name,
                "terms": terms(env.values),
                "limits": _write_limits(env.limits),
                "range": list(env.shown),
                "basis": _write_basis(basis),
            }
            for env, basis in zip(layout.environments, bases, strict=True)
        ],
        "linear": [
            {"name": term.name, "terms": terms(term.terms), "kept": term.kept.tolist()}
            for term in layout.linear
        ],
    }


def read_design(entry: Entry) -> tuple[Layout, list[CurveBasis]]:
    """A layout that can make the design of new people, but cannot learn."""
    needs = texts(entry["columns"])
    texts([entry["formula"], entry["outcome"], entry["intercept"]])
    texts(part["name"] for part in (*entry["environments"], *entry["linear"]))
    environments = [
        Environment(
            name=env["name"],
            expression=env["name"],
            values=_terms(env["terms"], needs),
            variable=None,
            limits=_read_limits(env["limits"]),
            shown=_read_limits(env["range"]),
            space=None,
        )
        for env in entry["environments"]
    ]
    check(
        all(len(env.values.names) == 1 for env in environments), "an environment is not one column"
    )
    linear = []
    for part in entry["linear"]:
        terms = _terms(part["terms"], needs)
        linear.append(Linear(part["name"], terms, integers(part["kept"], len(terms.names))))
    own = entry["covariates"]
    if "crossed" in own:
        bases = [_read_basis(basis) for basis in own["crossed"]["bases"]]
        centres = [numbers(centre) for centre in own["crossed"]["centres"]]
        covariates = Crossed(linear[-1], environments, bases, linear[:-1], centres)
        sizes = [len(term.kept) for term in (linear[-1], *linear[:-1])]
        matching = [centre.shape for centre in centres] == [(size,) for size in sizes]
        check(matching and len(bases) == len(environments), "the products do not match the terms")
        width = sizes[0] * (sum(sizes[1:]) + sum(len(basis.scales) for basis in bases))
        check(width <= MOST_COLUMNS, f"the covariates have over {MOST_COLUMNS:,} columns")
    else:
        covariates = _terms(own["terms"], needs)
    formula = Formula(
        entry["formula"], [entry["outcome"]], [], [], [], intercept=entry["intercept"]
    )
    layout = Layout(
        formula=formula,
        environments=environments,
        linear=linear,
        covariates=covariates,
        kept=integers(own["kept"], len(covariates.names)),
        categories={},
        needs=needs,
    )
    return layout, [_read_basis(env["basis"]) for env in entry["environments"]]


def write_snps(variants: pd.DataFrame) -> list[dict[str, Any]]:
    """What finds each SNP in other genotypes, and stands in for a missing call."""
    return [
        {"name": str(name)}
        | {key: None if pd.isna(snp[key]) else str(snp[key]) for key in _SNP_TEXT}
        | {"pos": None if pd.isna(snp["pos"]) else int(snp["pos"]), "mean": float(snp["mean"])}
        | {"column": int(snp["column"]), "namesakes": int(snp["namesakes"])}
        for name, snp in zip(variants.index, variants.to_dict("records"), strict=True)
    ]


def read_snps(entries: list[Entry], n_snps: int) -> pd.DataFrame:
    """The variant table."""
    names = pd.Index(texts(snp["name"] for snp in entries), dtype=object, name="snp")
    texts(snp[key] for snp in entries for key in _SNP_TEXT if snp[key] is not None or key == "id")
    check(names.is_unique, "a SNP is listed twice")
    table = pd.DataFrame([[s[key] for key in _SNP_TEXT] for s in entries], names, _SNP_TEXT, object)
    return table.assign(
        pos=pd.array([snp["pos"] for snp in entries], dtype="Int64"),
        mean=numbers([snp["mean"] for snp in entries]).reshape(len(names)),
        column=integers([snp["column"] for snp in entries], n_snps),
        namesakes=integers([snp["namesakes"] for snp in entries]),
    )


def write_background(score: PolygenicScore) -> dict[str, Any]:
    """The weights of the polygenic background, and how the modifiers scale it."""
    entry = {
        "n_snps": int(score.n_snps),
        "snps": write_snps(score.variants),
        "weights": score.variants["weight"].tolist(),
        "overlap": {str(name): float(held) for name, held in score.overlap.items()},
    }
    if score.gain is None:
        return entry
    return entry | {"bases": [*map(_write_basis, score.bases)], "gain": score.gain.tolist()}


def read_background(entry: Entry, layout: Layout) -> PolygenicScore:
    """Without the table of tests, which a prediction does not need."""
    n_snps, held = int(integers([entry["n_snps"]])[0]), entry["overlap"]
    variants, weights = read_snps(entry["snps"], n_snps), numbers(entry["weights"])
    check(weights.shape == (len(variants),), "the weights do not match the SNPs")
    overlap = pd.Series(numbers([*held.values()]), texts(held), dtype=np.float64)
    bases, gain = list[CurveBasis](), None
    if "gain" in entry:
        bases, gain = [*map(_read_basis, entry["bases"])], numbers(entry["gain"])
        matching = len(bases) == len(layout.environments)
        check(matching and gain.shape == layout.names(bases, []).shape, "the gain does not match")
    return PolygenicScore(
        variants.assign(weight=weights), n_snps, bases, gain, overlap, pd.DataFrame()
    )


def numbers(values: ArrayLike) -> Floats:
    """numpy would read a null as NaN."""
    array = np.array(values, dtype=np.float64)
    check(np.isfinite(array).all(), "a number is missing")
    return array


def integers(values: list[Any], end: int = 2**40) -> Ints:
    """Places, counted from zero and below ``end``."""
    valid = isinstance(values, list) and all(type(v) is int and 0 <= v < end for v in values)
    check(valid, "a place or count is out of range")
    return np.array(values, dtype=np.intp)


def texts(values: Iterable[Any]) -> list[str]:
    """Names and labels."""
    found = list(values)
    check(all(isinstance(value, str) for value in found), "a name is not text")
    return found


def _terms(entry: Entry, columns: list[str]) -> Any:
    return PlainTerms(entry, columns)


def _write_basis(basis: CurveBasis) -> dict[str, Any]:
    space = basis.space
    if isinstance(space, SplineSpace):
        limits, own = (space.low, space.high), {"knots": space.interior.tolist()}
        own["degree"] = int(space.degree)
    else:
        assert isinstance(space, TermSpace)
        limits, own = space.limits, {"terms": freeze_terms(space.terms, [SPLINE_X], [])}
    turn = {"centre": basis.centre.tolist(), "rotation": basis.rotation.tolist()}
    return own | {"limits": _write_limits(limits)} | turn


def _read_basis(entry: Entry) -> CurveBasis:
    limits, rotation = _read_limits(entry["limits"]), numbers(entry["rotation"])
    space: TermSpace | SplineSpace
    if "terms" in entry:
        space = TermSpace(_terms(entry["terms"], [SPLINE_X]), limits)
        size = len(space.terms.names)
    else:
        knots, degree = numbers(entry["knots"]), entry["degree"]
        check(degree in range(MOST_DEGREE + 1), f"a degree is not from 0 to {MOST_DEGREE}")
        check(
            (np.diff(numbers([limits[0], *knots, limits[1]])) > 0).all(), "knots are out of order"
        )
        space, size = SplineSpace(knots, *limits, int(degree)), len(knots) + int(degree) + 1
    check(size <= MOST_SPLINES, f"a spline has over {MOST_SPLINES:,} columns")
    centre = numbers(entry["centre"])
    check(centre.shape == rotation.shape[:-1] == (size,), "a basis does not match its splines")
    return CurveBasis(space, centre, rotation, np.ones(rotation.shape[1]))


def _write_limits(limits: tuple[float, float]) -> list[float] | None:
    """A cyclic spline has none, and JSON has no infinity."""
    return [float(limit) for limit in limits] if np.isfinite(limits).all() else None


def _read_limits(limits: list[float] | None) -> tuple[float, float]:
    low, high = (-np.inf, np.inf) if limits is None else numbers(limits)
    check(float(low) <= float(high), "a range ends before it starts")
    return float(low), float(high)

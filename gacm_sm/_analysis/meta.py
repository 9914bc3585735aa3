"""``meta_analyze``: from the cohorts' scores to one table."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from gacm_sm._analysis.agreement import check_agreement, check_distinct, matching_notes, unit_notes
from gacm_sm._analysis.scan import estimate_names
from gacm_sm._analysis.structure import is_inflated
from gacm_sm._genotypes.catalogue import Catalogue, Match, is_placed
from gacm_sm._genotypes.container import distinct_names
from gacm_sm._inference.pooling import Part, Piece, Pool
from gacm_sm._inference.scan import TESTS, inflation
from gacm_sm._inference.scores import Shared
from gacm_sm._messages import DataError, Note, OptionError, WrongTypeError, caveat
from gacm_sm._records.meta import Cohort, MetaRecord, digest_of, full_matrices
from gacm_sm._records.scores import Header, Scores, read_header, read_scores
from gacm_sm._runtime import progress_bar
from gacm_sm._typing import Floats, Ints

Source: TypeAlias = Scores | str | os.PathLike[str]
PVALUES = [f"p_{name}" for name in (*TESTS, "heterogeneity")]
# SNPs are pooled so many at a time; and about so many serve for the checks of each cohort.
_RUN, _SAMPLED = 4096, 50_000
# Files are kept in memory for the curves up to so many bytes in all, and beyond that read again.
_KEPT_BYTES = 2**27


class _Reduced:
    """As much of a cohort as the table needs, its signs aligned."""

    def __init__(self, scores: Scores, match: Match, tested: Floats, lines: int) -> None:
        arrays, self.match = scores._arrays, match
        self.parts = [
            Part(Shared(*own), tested)
            for own in zip(*(arrays[name] for name in Shared._fields), strict=True)
        ]
        self._baseline, self._variance = arrays["baseline"].astype(np.int16), arrays["variance"]
        signs = np.zeros((len(self._variance), 1), np.float32)
        signs[match.rows, 0] = match.signs
        self._moments = arrays["moments"].copy()
        self._moments[:, :1] *= signs
        self._scores = np.empty((len(signs), tested.shape[1]), np.float32)
        for k, part in enumerate(self.parts):
            rows = np.flatnonzero(self._baseline == k)
            for run in np.array_split(rows, 1 + len(rows) // _RUN):
                self._scores[run] = arrays["scores"][run] @ part.reduce * signs[run]
        self._own = pd.Index(own := arrays["own_rows"])
        means = np.array([part.means[:, : 1 + lines] for part in self.parts])[self._baseline[own]]
        self._own_scores = np.einsum("jk,jkl->jl", arrays["own_scores"] * signs[own], means)
        self._own_information = np.empty((len(own), 1 + lines, 1 + lines))
        for run in np.array_split(np.arange(len(own)), 1 + len(own) // _RUN):
            matrices = full_matrices(arrays["own_information"][run], means.shape[1])
            self._own_information[run] = means[run].swapaxes(1, 2) @ matrices @ means[run]

    def pieces(self, rows: Ints) -> list[Piece]:
        """Those of a run of pooled SNPs, which are at these ``rows`` of the cohort or at -1."""
        baselines, found = np.where(rows < 0, -1, self._baseline[rows]), []
        for k in np.unique(baselines[baselines >= 0]):
            places = np.flatnonzero(baselines == k)
            some = rows[places]
            own = self._own.get_indexer(some)
            piece = Piece(
                part=self.parts[k],
                places=places,
                variance=self._variance[some].astype(np.float64),
                moments=self._moments[some].astype(np.float64),
                scores=self._scores[some].astype(np.float64),
                own_places=np.flatnonzero(own >= 0),
                own_scores=self._own_scores[own[own >= 0]],
                own_information=self._own_information[own[own >= 0]],
            )
            found.append(piece)
        return found


def meta_analysis(
    given: Iterable[Source] | Mapping[str, Source], same_strand: bool, progress: bool
) -> MetaRecord:
    """Each file is read in turn, and only a few numbers of each SNP stay in memory."""
    sources = _named(given)
    headers = {
        name: own._header if isinstance(own, Scores) else read_header(own)
        for name, own in sources.items()
    }
    check_agreement(headers)
    notes, (tested, units) = list(unit_notes(headers)), _tested(list(headers.values()))
    same_strand |= len(sources) == 1
    # Whether all have positions is known only once all were read.
    for by_name in (False, True):
        reading = _Reading(Catalogue(by_name, same_strand), tested, len(units) - 1)
        with progress_bar(progress, "Reading", "cohorts", len(sources)) as bar:
            for name, source in sources.items():
                if not reading.add(name, source, by_name):
                    break
                bar.update()
            else:
                break
    variants, order = reading.catalogue.variants()
    if not len(order):
        raise DataError("No variant is left to pool: all are repeated, or of unknown strand.")
    cohorts, reduced = reading.cohorts(order), reading.reduced
    about = reading.about(cohorts, order)

    found = np.empty((len(PVALUES) + 2 * len(units), len(order)))
    with progress_bar(progress, "Pooling", "SNPs", len(order)) as bar:
        for start in range(0, len(order), _RUN):
            run = slice(start, start + _RUN)
            pieces = [
                p
                for own, cohort in zip(reduced, cohorts, strict=True)
                for p in own.pieces(cohort.rows[run])
            ]
            pool = Pool(pieces, len(order[run]), len(units) - 1)
            found[:, run] = np.hstack(
                [pool.log_pvalues(), pool.estimates() / np.repeat(units, 2)]
            ).T
            bar.update(len(order[run]))
    reduced.clear()

    table = _table(cohorts, variants.iloc[order], reading.totals[:, order], found)
    notes += [*matching_notes(about, by_name, reading.has_alleles), *_inflation_notes(about)]
    factors = {name: inflation(table[name].to_numpy()) for name in PVALUES}
    table.attrs = {"inflation": factors, "notes": [*map(str, notes)]}
    return MetaRecord(cohorts, table, about, notes)


class _Reading:
    """The cohorts so far. ``totals`` has each variant's calls, carriers and counted alleles / 2."""

    def __init__(self, catalogue: Catalogue, tested: Floats, lines: int) -> None:
        self.catalogue, self._tested, self._lines = catalogue, tested, lines
        self.reduced: list[_Reduced] = []
        self._cohorts: list[Cohort] = []
        self._frequencies: list[np.ndarray] = []
        self.totals, self._room, self.has_alleles = np.zeros((3, 0)), _KEPT_BYTES, True

    def add(self, name: str, source: Scores | Path, by_name: bool) -> bool:
        """False, and nothing is added, if the variants have to be matched by name after all."""
        scores = source if isinstance(source, Scores) else read_scores(source)
        variants, arrays = scores.variants, scores._arrays
        if not by_name and not is_placed(variants).any():
            return False
        has_alleles = bool(variants["counted"].notna().any())
        if self._cohorts and has_alleles != self.has_alleles:
            names = [name, self._cohorts[0].name][:: 1 if has_alleles else -1]
            raise DataError(
                f"{names[0]!r} names its alleles and {names[1]!r} does not, so the signs of their "
                "effects cannot be aligned. Compute the scores from a genotype file."
            )
        self.has_alleles, match = has_alleles, self.catalogue.add(variants, arrays["frequency"])
        called, frequency = (arrays[own][match.rows] for own in ("n_called", "frequency"))
        self._frequencies.append(np.where(match.signs < 0, 1 - frequency, frequency))
        self.totals = np.pad(self.totals, ((0, 0), (0, len(self.catalogue) - self.totals.shape[1])))
        self.totals[:, match.places] += [
            called,
            arrays["n_carriers"][match.rows],
            called * self._frequencies[-1],
        ]
        self.reduced.append(_Reduced(scores, match, self._tested, self._lines))
        self._room -= sum(own.nbytes for own in arrays.values())
        kept = scores if self._room > 0 else source
        # Until all variants are known, the rows and signs are those of the cohort's own.
        self._cohorts.append(
            Cohort(name, scores._header, kept, digest_of(arrays["scores"]), match.rows, match.signs)
        )
        return True

    def cohorts(self, order: Ints) -> list[Cohort]:
        """With a row and a sign for each pooled variant, in some order."""
        return [
            replace(
                own,
                rows=self._spread(k, own.rows, -1, order),
                signs=self._spread(k, own.signs, 0, order),
            )
            for k, own in enumerate(self._cohorts)
        ]

    def about(self, cohorts: list[Cohort], order: Ints) -> pd.DataFrame:
        """Each cohort's counts and inflation. The same cohort twice is refused."""
        sampled = slice(None, None, 1 + len(order) // _SAMPLED)
        counts, rows = np.sum([cohort.rows >= 0 for cohort in cohorts], axis=0), []
        scores = np.full((len(cohorts), len(order[sampled])), np.nan)
        for cohort, own, main in zip(cohorts, self.reduced, scores, strict=True):
            has = np.flatnonzero(cohort.rows >= 0)
            for piece in own.pieces(cohort.rows[sampled]):
                main[piece.places] = (
                    piece.scores
                    @ piece.part.weights[0][:, 0]
                    / np.linalg.norm(piece.part.weights[0][:, 0])
                )
            some, logs = (
                cohort.rows[has[:: 1 + len(has) // _SAMPLED]],
                [np.empty((0, len(PVALUES)))],
            )
            for start in range(0, len(some), _RUN):
                run = some[start : start + _RUN]
                logs.append(Pool(own.pieces(run), len(run), self._lines).log_pvalues())
            pvalues = zip(TESTS, np.exp(np.vstack(logs)).T, strict=False)
            rows.append(
                {"n": cohort.header.n, "n_cases": cohort.header.n_cases}
                | own.match.counts
                | {"used": len(has), "shared": np.count_nonzero(counts[has] > 1)}
                | {f"inflation_{name}": inflation(values) for name, values in pvalues}
            )
        frequencies = [
            self._spread(k, own, np.nan, order[sampled]) for k, own in enumerate(self._frequencies)
        ]
        check_distinct([cohort.name for cohort in cohorts], scores, np.array(frequencies))
        table = pd.DataFrame(rows, pd.Index([cohort.name for cohort in cohorts], name="cohort"))
        return table.drop(columns=["n_cases"] * bool(table["n_cases"].isna().any()))

    def _spread(self, k: int, values: np.ndarray, absent: float, order: Ints) -> np.ndarray:
        found = np.full(len(self.catalogue), absent, values.dtype)
        found[self.reduced[k].match.places] = values
        return found[order]


def _named(given: Iterable[Source] | Mapping[str, Source]) -> dict[str, Scores | Path]:
    """By default a file's stem names its cohort; its folder or its path where stems agree."""
    if isinstance(given, str | bytes | os.PathLike) or not isinstance(given, Iterable):
        raise WrongTypeError(
            "Pass a list of the cohorts' files or scores, or a dict that names them."
        )
    sources = list(given.values() if isinstance(given, Mapping) else given)
    if not sources:
        raise OptionError("There is no cohort to pool. Pass the files of scores().save().")
    if wrong := [own for own in sources if not isinstance(own, Scores | str | os.PathLike)]:
        raise WrongTypeError(
            f"A cohort is what model.scores() gives, or its file; not a {type(wrong[0]).__name__}."
        )
    found = [
        own if isinstance(own, Scores) else Path(own).expanduser().absolute() for own in sources
    ]
    choices = [[str(name) for name in given]] if isinstance(given, Mapping) else []
    for label in (lambda path: path.stem, lambda path: path.parent.name, str):
        choices.append(
            [
                f"cohort {k}" if isinstance(own, Scores) else label(own)
                for k, own in enumerate(found, 1)
            ]
        )
    for names in choices:
        if len(set(names)) == len(names):
            return dict(zip(names, found, strict=True))
    twice = next(name for name in names if names.count(name) > 1)
    raise DataError(f"{twice} was given twice, and is the same cohort. Give each cohort once.")


def _tested(headers: list[Header]) -> tuple[Floats, Floats]:
    """The tested columns in terms of the agreed basis, and the user's units in each of the first.

    They are the constant, the standardized lines, and the curves that a scan of all would test.
    """
    first, sizes = headers[0], np.array([header.n for header in headers], dtype=np.float64)
    basis, means, sds, units, curves = first.basis, [], [1.0], [1.0], []
    for k, env in enumerate(first.environments):
        own = [header.environments[k].quantiles for header in headers]
        places, counts = (
            np.concatenate(own),
            np.concatenate([np.full(len(q), n / len(q)) for q, n in zip(own, sizes, strict=True)]),
        )
        curves.append(basis.smoothest(k, places, counts, first.every_curve))
        means.append(np.average(places, weights=counts))
        sds.append(max(np.sqrt(np.cov(places, aweights=counts, ddof=0)), 0.01))
        units.append(sds[-1] * (env.grid[-1] - env.grid[0]))
    for name in first.linear:
        mean, sd = np.average([header.linear[name] for header in headers], 0, sizes)
        means, sds, units = [*means, mean], [*sds, sd], [*units, sd]
    tested = np.hstack([np.eye(basis.width)[:, : len(sds)] / sds, *curves])
    tested[0, 1 : len(sds)] = -np.divide(means, sds[1:])
    return tested, np.array(units)


def _table(
    cohorts: list[Cohort], variants: pd.DataFrame, totals: Floats, found: Floats
) -> pd.DataFrame:
    header, (logs, estimates) = cohorts[0].header, np.vsplit(found, [len(PVALUES)])
    counts = ["n", "n_cases"][: 1 + all(own.header.n_cases is not None for own in cohorts)]
    lines = [*(env.expression for env in header.environments), *header.linear]
    columns = {
        **{name: variants[name].array for name in variants},
        "frequency": totals[2] / totals[0],
        "n_called": totals[0].astype(int),
        "n_carriers": totals[1].astype(int),
        "n_cohorts": sum((own.rows >= 0).astype(int) for own in cohorts),
        **dict(zip(PVALUES, np.exp(logs), strict=True)),
        **{
            name: sum((own.rows >= 0) * getattr(own.header, name) for own in cohorts)
            for name in counts
        },
        **dict(zip(estimate_names(lines), estimates, strict=True)),
        **{f"log10{name}": own / np.log(10) for name, own in zip(PVALUES, logs, strict=True)},
    }
    names = variants.index if variants.index.is_unique else distinct_names(list(variants.index))
    return pd.DataFrame(columns, names, copy=False)


def _inflation_notes(about: pd.DataFrame) -> list[Note]:
    message = (
        "In {name!r} the tests of interaction are inflated {factor:.2f}-fold. Relatives or "
        "ancestry may need modelling there."
    )
    return [
        caveat("inflated", message, name=name, factor=factor)
        for name, factor, used in about[["inflation_interaction", "used"]].itertuples()
        if is_inflated(factor, used)
    ]

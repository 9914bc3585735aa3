"""A model's data, checked and ready: what the model and its results share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from gacm_sm import _tuning as tuning
from gacm_sm._background.model import Background, fit_background
from gacm_sm._background.panel import Panel, genome_parts
from gacm_sm._design.coordinates import Coordinates
from gacm_sm._design.layout import Layout
from gacm_sm._design.sample import Sample
from gacm_sm._genotypes.close_relatives import close_kinship
from gacm_sm._genotypes.container import Genotypes
from gacm_sm._genotypes.screening import Screening, screen
from gacm_sm._genotypes.standardized import StandardizedGenotypes
from gacm_sm._genotypes.structure import genome_halves, kinship_matrix, weighted_sums
from gacm_sm._glm.response import Response
from gacm_sm._likelihood.base import Likelihood
from gacm_sm._likelihood.families import likelihood_of
from gacm_sm._messages import Note, OptionError, Phrase, as_list, doubt, listing, option, suggestion
from gacm_sm._noise.components import Component, Groups, Kinship, Matrix, RandomEffects
from gacm_sm._noise.null_model import NullFit, NullModel
from gacm_sm._records.polygenic import PolygenicScore, polygenic_score
from gacm_sm._selection.selector import Selector
from gacm_sm._selection.stages import SelectionOptions
from gacm_sm._typing import NO_SNPS, Floats, Ints, OneOrMore


@dataclass(frozen=True)
class ModelData:
    """The genotypes are read on first use, so a saved model opens without its files.

    ``sources`` says in which column new data hold the "id", "offset" and "exposure": None where
    values were given, and no entry where the model has none. An estimate's data have the
    background in their offset: ``polygenic`` is that part of it, and ``score`` gives it for other
    people.
    """

    sample: Sample
    layout: Layout
    family: Family
    sources: dict[str, str | None]
    notes: list[Note]
    polygenic: Floats | None = None
    score: PolygenicScore | None = None

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.family)

    @cached_property
    def coordinates(self) -> Coordinates:
        columns = self.layout.columns(self.sample.variables, len(self.sample.rows))
        return Coordinates(self.layout, columns, self.sample.frequency)

    @cached_property
    def null(self) -> NullModel:
        sample, components, relatives = self.sample, list[Component](), None
        if (matrix := self._kinship) is not None:
            kinship = Kinship(matrix)
            components.append(kinship)
            relatives = kinship.families() if sample.groups is None else None
        if sample.groups is not None:
            components.append(Groups(sample.groups))
        response = Response(
            sample.outcome.y, self.likelihood, sample.var_weights * sample.outcome.trials,
            sample.frequency, sample.offset, sample.groups, relatives=relatives,
        )  # fmt: skip
        curves = sample.random == "auto" and (sample.frequency == 1).all()
        random = RandomEffects(components, bool(curves)) if components else None
        return NullModel(self.coordinates, response, random)

    @property
    def sparse_auto(self) -> bool:
        """Whether ``kinship="auto"`` stands for the background and a matrix of close relatives."""
        sample = self.sample
        auto = isinstance(sample.kinship, str) and sample.background is not False
        large = (
            len(sample.rows) > tuning.DENSE_KINSHIP and len(self.names) >= tuning.BACKGROUND_SNPS
        )
        return auto and large

    @property
    def _has_dense_kinship(self) -> bool:
        return isinstance(self.sample.kinship, str | np.ndarray) and not self.sparse_auto

    @cached_property
    def _kinship(self) -> Matrix | None:
        if not isinstance(self.sample.kinship, str):
            return self.sample.kinship
        if not self.sparse_auto:
            return kinship_matrix(self.snps)
        panel = self._panel
        close = close_kinship(panel.snps, genome_halves(panel.variants["chrom"], panel.usable))
        rows = close[panel.person][:, panel.person]
        return rows if rows.nnz > len(panel.person) else None

    @cached_property
    def _panel(self) -> Panel:
        sample, own, snps = self.sample, self.sample.genotypes, self.people
        if isinstance(sample.background, Genotypes):
            own = sample.background
            snps = own._standardized(np.arange(len(own)), np.ones(len(own)))
        return Panel(
            snps,
            own.variants,
            sample.distinct[1],
            *genome_parts(own.variants, sample.genotypes.variants),
        )

    @cached_property
    def background(self) -> Background | None:
        """It is fitted on first use, and only once."""
        if self.polygenic is not None:
            return self.shifted(None).background
        sample = self.sample
        always = (
            self.sparse_auto
            or not isinstance(sample.background, bool | str)
            or sample.background is True
        )
        likely = (
            len(sample.distinct[0]) >= tuning.BACKGROUND_PEOPLE
            and len(self.names) >= tuning.BACKGROUND_SNPS
            # A dense kinship is a model of the background already.
            and not self._has_dense_kinship
            and not np.isnan(self.frequencies()).all()
        )
        if sample.background is False or not (always or likely):
            return None
        return fit_background(self.null, self._panel, self.snps, always)

    def shifted(self, polygenic: Floats | None, score: PolygenicScore | None = None) -> "ModelData":
        """With this as the background's part of the offset."""
        if polygenic is self.polygenic:
            return self
        now, new = (0.0 if part is None else part for part in (self.polygenic, polygenic))
        sample = replace(self.sample, offset=self.sample.offset - now + new)
        return self.sharing(
            replace(self, sample=sample, polygenic=polygenic, score=score), "background"
        )

    def beside(self, chosen: Ints) -> "ModelData":
        """For estimating some SNPs' effects: with the rest of any background in the offset."""
        if (background := self.background) is None:
            return self
        held = background.overlap(self.snps, chosen, self.response)
        overlap = pd.Series(held / self.snps.moments.sd[chosen], self.names[chosen])
        return self.shifted(
            background.offset - weighted_sums(self.snps, chosen, held[:, None])[:, 0],
            polygenic_score(background, self.coordinates, overlap),
        )

    def part(self, frequency: Floats) -> "ModelData":
        """The rows that ``frequency`` counts, without the background in their offset. They are
        given one of their own, which knows nothing of the other rows' outcomes."""
        whole, keep = self.shifted(None).sample, np.flatnonzero(frequency)
        outcome, groups, kinship = whole.outcome, whole.groups, self._kinship
        sample = replace(
            whole, rows=whole.rows[keep], offset=whole.offset[keep], frequency=frequency[keep],
            outcome=replace(outcome, y=outcome.y[keep], trials=outcome.trials[keep]),
            var_weights=whole.var_weights[keep], background=True,
            groups=None if groups is None else pd.factorize(groups[keep])[0],
            kinship=None if kinship is None else kinship[keep][:, keep],
        )  # fmt: skip
        if isinstance(whole.background, Genotypes):
            people = pd.Index(whole.distinct[0]).get_indexer(sample.distinct[0])
            sample = replace(sample, background=whole.background[people, :])
        return replace(self, sample=sample, polygenic=None, score=None)

    def scored(self, score: PolygenicScore, variants: pd.DataFrame) -> Floats:
        """Each row's background by the ``score`` of a ``part``, beside that one's ``variants``."""
        panel, moments = self._panel, self._panel.snps.moments
        used, weights, means = (score.variants[c].to_numpy() for c in ("column", "weight", "mean"))
        sums = weighted_sums(panel.snps, used, (weights * moments.sd[used])[:, None])[:, 0]
        sums += weights @ (moments.mean[used] - means)
        columns, snps = self.coordinates.columns, self.snps.raw(variants["column"].to_numpy())
        return score.offset(sums[panel.person], self.layout, columns, variants, snps)

    @property
    def background_variance(self) -> Floats | None:
        """For each row, that of the background in the offset."""
        if self.polygenic is None or self.background is None:
            return None
        gain, share = self.background.amplification.gain, self.coordinates.share
        variance = share @ (self.polygenic - share @ self.polygenic) ** 2
        return variance * gain**2 / (share @ gain**2)

    def sharing(self, other: "ModelData", *more: str) -> "ModelData":
        """Data of the same people and SNPs, given the summaries that each cost a pass."""
        names = ("snps", "people", "screening", "_kinship", "_panel", *more)
        vars(other).update({name: vars(self)[name] for name in names if name in vars(self)})
        return other

    @property
    def response(self) -> Response:
        return self.null.response

    @cached_property
    def snps(self) -> StandardizedGenotypes:
        sample = self.sample
        rows = sample.genotype_rows[sample.rows]
        return sample.genotypes._standardized(rows, sample.frequency)

    @cached_property
    def people(self) -> StandardizedGenotypes:
        """The SNPs with each person once, for counting."""
        rows = self.sample.distinct[0]
        if len(rows) == self.snps.n:
            return self.snps
        return self.sample.genotypes._standardized(rows, np.ones(len(rows)), share=0.25)

    @cached_property
    def screening(self) -> Screening:
        own = self.coordinates
        return screen(self.snps, own.base(own.selection_bases), own.frequency)

    @property
    def names(self) -> pd.Index:
        return self.sample.genotypes.variants.index

    @property
    def size(self) -> int:
        return len(self.sample.rows) * len(self.names)

    @property
    def has_small_products(self) -> bool:
        """Whether no matrix has a column for every SNP or for every person."""
        return self.snps.is_packed and not self._has_dense_kinship

    def null_fits(self) -> Iterator[tuple[Ints, NullFit]]:
        """Sets of SNPs that together are all, each with the fit that they are tested against."""
        if self.background is None:
            yield np.arange(self.snps.p), self.null.fit()
        else:
            yield from self.background.null_fits(self.background.model.fit())

    def selector(
        self, forced: Ints = NO_SNPS, options: SelectionOptions | None = None, learn: bool = True
    ) -> Selector:
        """With ``options`` that search on the evidence, it has any background."""
        if self.polygenic is not None:
            return self.shifted(None).selector(forced, options, learn)
        background = self.background if options and options.search else None
        options = options or SelectionOptions()
        return Selector(self.null, self.snps, self.screening, forced, options, learn, background)

    def check_divisible(self, what: Phrase | str) -> list[Note]:
        """Warn where the rows cannot be dealt into independent parts."""
        response = self.response
        if self.sample.kinship is None or response.units is not None:
            return []
        message = (
            "{what}: close kinship links too many people to keep relatives together, so the parts "
            "are not independent and the result is optimistic. Pass the families as {groups}."
        )
        return [doubt("linked relatives", message, what=what, groups=option("groups"))]

    def environment(self, k: int) -> Floats:
        """The values of one environment, in the user's units."""
        variable = self.layout.environments[k].variable
        if variable is None:
            return self.coordinates.columns.x[k]
        return self.sample.variables[variable].to_numpy(dtype=np.float64)

    def locate(self, names: OneOrMore, argument: str) -> Ints:
        """The columns of some named SNPs, each once."""
        wanted = list(dict.fromkeys(map(str, as_list(names))))
        found = self.names.get_indexer(wanted)
        if absent := [name for name, j in zip(wanted, found, strict=True) if j < 0]:
            raise OptionError(
                f"{argument} names {listing(absent)}, which is not among the SNPs."
                + (suggestion(absent[0], self.names) or f" They are {listing(self.names, 3)}.")
            )
        return found

    def usable(self, names: OneOrMore | None, argument: str) -> tuple[Ints, list[Note]]:
        """Those of the named SNPs that can be fitted together, with a warning for the others."""
        kept: dict[int, int] = {}
        notes = []
        for j in self.locate([] if names is None else names, argument):
            twin = int(self.screening.twin[j])
            reason = self.screening.unusable.get(j)
            if reason is None and twin in kept:
                reason = f"aliased: identical to {self.names[kept[twin]]!r}"
            if reason is None:
                kept[twin] = j
            else:
                message = "SNP {snp!r} of {argument} was left out: {reason}."
                fields = {"snp": self.names[j], "argument": option(argument), "reason": reason}
                notes.append(doubt("unusable SNP", message, **fields))
        return np.array(list(kept.values()), dtype=np.intp), notes

    def variants(self, snps: Ints) -> pd.DataFrame:
        """The variant table of some SNPs, with what prediction and the summary need."""
        table, moments = self.sample.genotypes.variants, self.snps.moments
        return table.iloc[snps].assign(
            column=snps,
            namesakes=table["id"].map(table["id"].value_counts()).to_numpy()[snps],
            mean=moments.mean[snps],
            sd=moments.sd[snps],
            low=moments.low[snps],
            high=moments.high[snps],
            frequency=self.frequencies()[snps],
            missing=self.people.moments.missing[snps],
        )

    def description(self, snps: Ints) -> dict[str, Any]:
        """The fields of ``Estimates`` that do not depend on how these SNPs were fitted."""
        columns = self.coordinates.columns
        return {
            "layout": self.layout,
            "sources": self.sources,
            "variants": self.variants(snps),
            "n_snps": len(self.names),
            "averages": self.coordinates.share @ np.hstack([columns.covariates, *columns.linear]),
            "event": self.sample.outcome.event,
            "background": self.score,
        }

    def frequencies(self) -> Floats:
        """Allele frequencies where the columns are 0/1/2 or -1/0/1 genotypes, else NaN."""
        moments = self.people.moments
        varies = moments.sd > 0
        has_alleles = self.sample.genotypes.variants["counted"].notna().any()
        for low in (0, -1):
            within = (moments.low >= low) & (moments.high <= low + 2)
            # Columns of 0 and 1 alone are more likely exposures than genotypes.
            reaches = has_alleles or (moments.high[within] - moments.low[within] > 1).any()
            if reaches and within[varies].sum() >= 0.9 * varies.sum():
                return np.where(within, (moments.mean - low) / 2, np.nan)
        return np.full(len(within), np.nan)

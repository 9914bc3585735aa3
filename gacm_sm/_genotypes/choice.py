"""The user's choice of people and SNPs, by list and by region."""

import math
import re
from collections.abc import Iterable

import numpy as np

from gacm_sm._genotypes.chromosomes import plain_name
from gacm_sm._genotypes.request import Site
from gacm_sm._genotypes.tally import Event, Tally
from gacm_sm._messages import counted, listing
from gacm_sm._tables.ids import Ids, match_ids, require_overlap
from gacm_sm._tables.lists import Listed, read_names, read_people
from gacm_sm._typing import Bools


class SnpChoice:
    """Decides site by site, and remembers what was asked for but never came."""

    def __init__(
        self,
        extract: Listed | None,
        exclude: Listed | None,
        region: str | int | Iterable[str | int] | None,
        tally: Tally,
    ) -> None:
        given = {"extract": extract, "exclude": exclude}
        self._lists = {key: read_names(v, key) for key, v in given.items() if v is not None}
        self._unseen = {option: set(names) for option, names in self._lists.items()}
        regions = [region] if isinstance(region, str | int) else region
        self._regions = None if regions is None else {str(r): _bounds(str(r)) for r in regions}
        self._empty = set(self._regions or ())
        self._chroms: dict[str, str] = {}
        self._tally = tally
        self.restricts = bool(self._lists) or regions is not None

    def wants(self, site: Site) -> bool:
        for unseen in self._unseen.values():
            unseen.discard(site.id)
        if self._regions is not None and not self._in_regions(site):
            self._tally[Event.OUTSIDE] += 1
        elif "extract" in self._lists and site.id not in self._lists["extract"]:
            self._tally[Event.NOT_EXTRACTED] += 1
        elif site.id in self._lists.get("exclude", ()):
            self._tally[Event.EXCLUDED] += 1
        else:
            return True
        return False

    def _in_regions(self, site: Site) -> bool:
        if site.chrom is None or site.pos is None:
            raise ValueError("These SNPs have no positions for region=. Name them with extract=.")
        if site.chrom not in self._chroms:
            self._chroms[site.chrom] = plain_name(site.chrom)
        hits = {
            name
            for name, (chrom, start, end) in (self._regions or {}).items()
            if chrom == self._chroms[site.chrom] and start <= site.pos <= end
        }
        self._empty -= hits
        return bool(hits)

    def misses(self) -> list[str]:
        """What was asked for and is not in the files."""
        notes = [
            f"The genotypes lack {counted(len(names), 'name')} of {option}=: "
            f"{listing(sorted(names), 3)}."
            for option, names in self._unseen.items()
            if names
        ]
        if self._empty:
            notes.append(
                f"No SNP lies in the region {listing(sorted(self._empty))}; the genotypes have "
                f"chromosome {listing(self._chroms, 30)}."
            )
        return notes


def _bounds(region: str) -> tuple[str, float, float]:
    parts = re.fullmatch(r"([^:,\s]+)(?::(\d[\d,]*)(-(\d[\d,]*)?)?)?", region.strip())
    if parts:
        start, end = (int(text.replace(",", "")) if text else None for text in (parts[2], parts[4]))
        if start is None:
            return plain_name(parts[1]), -math.inf, math.inf
        last = start if not parts[3] else math.inf if end is None else end
        if start <= last:
            return plain_name(parts[1]), start, last
    raise ValueError(
        f"The region {region!r} must be a chromosome, like '6', or a stretch of one from start to "
        "end, like '6:25000000-34000000'. Give several as a list."
    )


class PeopleChoice:
    """The lists are read at once, so that a wrong path does not wait for the genotypes."""

    def __init__(self, keep: Listed | None, remove: Listed | None) -> None:
        given = {"keep": keep, "remove": remove}
        self._lists = {key: read_people(v, key) for key, v in given.items() if v is not None}

    def apply(self, held: Ids) -> tuple[Bools, list[str], list[str]]:
        """Who stays, notes on it, and those of the notes that deserve a warning."""
        stays = np.ones(len(held.individual), dtype=bool)
        notes, doubts = [], []
        for option, listed in self._lists.items():
            match = match_ids(listed, held, allow_repeats=True)
            if option == "keep":
                require_overlap(match, listed, held)
            named = np.isin(np.arange(len(stays)), match.rows)
            goes = stays & (~named if option == "keep" else named)
            stays &= ~goes
            where = "not in keep" if option == "keep" else "in remove"
            notes += [*match.notes, f"Left out {counted(goes.sum(), 'sample')} {where}=."]
            if absent := listed.keys[match.rows < 0].nunique():
                doubts.append(f"The genotypes lack {counted(absent, 'ID')} of {option}=.")
            doubts += match.doubts
        if not stays.any():
            raise ValueError(f"No sample is left. {' '.join(notes)}")
        return stays, notes + doubts, doubts

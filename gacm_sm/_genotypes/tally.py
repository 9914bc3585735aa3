"""What the readers recoded or left out, counted over all the files of one study."""

from collections import Counter
from enum import Enum

from gacm_sm._messages import counted


class Event(Enum):
    """A sentence, the thing that it counts, and whether a loss of data makes it a warning."""

    NO_CALLS = "Left out {} without genotypes (no GT or DS field).", "site", True
    POLYPLOID = "Left out {} where someone has more than two alleles.", "site", True
    HALF = "Read {} with one allele missing, like 0/., as missing.", "call", True
    UNCERTAIN = "Read {} further than 0.1 from a whole number as missing.", "dosage", True
    UNFINISHED = "The last line of {} has no line end, so it may be cut short.", "file", True
    SPLIT = "Split {} into one SNP for each alternate allele.", "multi-allelic site", False
    HAPLOID = "Doubled {} to the diploid scale of 0 to 2.", "haploid call", False
    DOSAGES = "Used the dosages (DS), not the calls (GT), at {}.", "site", False
    FILTERED = "Kept {} whose FILTER is not PASS.", "site", False
    DOMINANCE = "Left out {} of dominance codes (_HET).", "column", False
    SAMPLE_FILE = "Replaced {} of the BGEN file by those of its .sample file.", "ID", False
    REORDERED = "Put the people of {} in the order of the first.", "file", False
    NOT_EXTRACTED = "Left out {} not in extract=.", "site", False
    EXCLUDED = "Left out {} in exclude=.", "site", False
    OUTSIDE = "Left out {} outside region=.", "site", False
    NOT_DIPLOID = "Kept {} on chromosome X, Y or MT, where one copy counts as 2.", "SNP", False


Tally = Counter[Event]


def sentences(tally: Tally, only_losses: bool = False) -> list[str]:
    """A sentence for each thing that happened."""
    return [
        event.value[0].format(counted(tally[event], event.value[1]))
        for event in Event
        if tally[event] and (event.value[2] or not only_losses)
    ]

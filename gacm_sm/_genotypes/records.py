"""The names under which this layer's records are saved."""

from gacm_sm._genotypes.container import Genotypes
from gacm_sm._genotypes.plink import BedSource
from gacm_sm._genotypes.source import ArraySource

GENOTYPE_KINDS: dict[str, type] = {
    "array_source": ArraySource,
    "bed_source": BedSource,
    "genotypes": Genotypes,
}

"""The names under which this layer's records are saved."""

from gacm_sm._genotypes.chunked import ChunkedSource
from gacm_sm._genotypes.container import Genotypes
from gacm_sm._genotypes.pgen import PgenSource
from gacm_sm._genotypes.plink import BedSource
from gacm_sm._genotypes.source import ArraySource, JoinedSource, View
from gacm_sm._genotypes.store import ConvertedSource

GENOTYPE_KINDS: dict[str, type] = {
    "array_source": ArraySource,
    "bed_source": BedSource,
    "chunked_source": ChunkedSource,
    "converted_source": ConvertedSource,
    "genotypes": Genotypes,
    "joined_source": JoinedSource,
    "pgen_source": PgenSource,
    "view": View,
}

"""Whether inflated tests come from relatives and ancestry, or from real effects."""

import numpy as np
from scipy import linalg

from gacm_sm import _tuning as tuning
from gacm_sm._genotypes.structure import genome_halves, polygenic_scores
from gacm_sm._glm.resampling import indicator
from gacm_sm._messages import Note, Phrase, caveat, note, option
from gacm_sm._noise.null_model import Noise
from gacm_sm._noise.variance import Variance
from gacm_sm._records.data import ModelData


def is_inflated(factor: float, tested: int) -> bool:
    """Whether the inflation factor of so many SNPs is beyond chance, and beyond what is usual."""
    # Its standard error is 2.33 over the root of the number of independent SNPs.
    return tested >= tuning.FEW_MARKERS and bool(factor > tuning.INFLATED + 3 * 2.33 / tested**0.5)


def structure_notes(data: ModelData, factor: float, tested: int) -> list[Note]:
    """What to say of an inflation factor that chance does not explain."""
    if (background := data.background) is not None:
        # The background hides inflation from a fit's residuals, and does not cure that of
        # relatives.
        factor, tested = background.inflation, int(background.panel.usable.sum())
    if data.sample.kinship is not None or not is_inflated(factor, tested):
        return []
    if not _halves_agree(data):
        message = (
            "The SNPs' tests are inflated {factor:.2f}-fold, yet one half of the genome does not "
            "predict the other's part in the outcome, as relatives or ancestry would make it. Real "
            "effects do this, in a cross or a polygenic trait, and need no correction."
        )
        return [note("polygenic", message, factor=factor)]
    message = (
        "Structure: the SNPs' tests are inflated {factor:.2f}-fold, and the two halves of the "
        "genome predict the same part of the outcome, as among relatives or several ancestries. So "
        "SNPs may be selected falsely. Pass {auto}, or {components}."
    )
    remedies = {
        "auto": option("kinship", "auto"),
        "components": Phrase("add principal components", "--pcs"),
    }
    return [caveat("structure", message, factor=factor, **remedies)]


def _halves_agree(data: ModelData) -> bool:
    """Whether the polygenic scores of the genome's halves are correlated, given the outcome."""
    model = data.null if data.background is None else data.background.model
    null = model.under(Noise(Variance.as_given(data.shifted(None).response)))
    residuals, groups = null.fit.score, data.response.groups
    halves = genome_halves(data.sample.genotypes.variants["chrom"], data.screening.candidates)
    scores = np.column_stack([polygenic_scores(data.snps, half, residuals) for half in halves])
    # Each score holds the person's own residual, and those of their group, which is modelled.
    own = np.column_stack([residuals, null.base])
    if groups is not None:
        members = indicator(groups).T
        scores, own = members @ scores, members @ own
        own = np.column_stack([own, own[:, 0] * members.sum(axis=1)])
    span = linalg.orth(own / np.maximum(np.linalg.norm(own, axis=0), 1e-300))
    products = np.prod(scores - span @ (span.T @ scores), axis=1)
    return bool(products.sum() > tuning.STRUCTURE_Z * np.linalg.norm(products))

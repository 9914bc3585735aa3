"""Write a portable model, once it is known to name nobody and to give the fit's own design."""

import json
from typing import Any

import pandas as pd

from gacm_sm import __version__
from gacm_sm._design.layout import Layout
from gacm_sm._messages import listing, warn
from gacm_sm._portable import schema
from gacm_sm._portable.families import describe_family
from gacm_sm._portable.privacy import personal_snps, personal_terms
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.estimates import Estimates
from gacm_sm._results.fitted import Fitted
from gacm_sm._results.prepared import Prepared


def portable_json(
    estimates: Estimates, fitted: Fitted | None, posterior: Posterior | None
) -> bytes:
    """The whole file."""
    design = schema.write_design(estimates.layout, estimates.bases)
    if fitted is None:
        _warn_unchecked(estimates.layout)
    else:
        held = estimates.variants if posterior is None else posterior.visited
        _refuse_personal(estimates.layout, held, fitted.prepared)
        _refuse_changed(estimates, fitted, design)
    document = {
        "format": schema.FORMAT,
        "version": schema.VERSION,
        "written_by": f"gacm_sm {__version__}",
        "family": describe_family(estimates.family),
        "event": estimates.event,
        "converged": bool(estimates.converged),
        "sources": estimates.sources,
        "design": design,
        "n_snps": int(estimates.n_snps),
        "snps": schema.write_snps(estimates.variants),
        "params": estimates.params.tolist(),
        "cov": estimates.cov.tolist(),
    }
    if posterior is not None:
        document["posterior"] = _write_posterior(posterior)
    # A line for each field: short enough to look through before it is sent.
    fields = (
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    )
    return ("{\n" + ",\n".join(fields) + "\n}\n").encode()


def _write_posterior(posterior: Posterior) -> dict[str, Any]:
    draws = posterior.draws
    return {
        "snps": schema.write_snps(posterior.visited),
        "base": draws.base.tolist(),
        "draw": draws.draw.tolist(),
        "column": draws.snp.tolist(),
        "coef": draws.coef.tolist(),
    }


def _refuse_personal(layout: Layout, variants: pd.DataFrame, prepared: Prepared) -> None:
    promise = "A portable model holds nothing of any one person, but"
    if terms := personal_terms(layout, prepared.sample):
        raise ValueError(
            f"{promise} {listing(terms)} names a person, or has a value that only one person has. "
            "Merge rare categories, or leave out that term or person, and fit again."
        )
    if snps := personal_snps(variants, prepared):
        raise ValueError(
            f"{promise} SNP {listing(snps)} has only one carrier. Leave out the rarest SNPs with "
            "the maf filter, and fit again."
        )


def _refuse_changed(estimates: Estimates, fitted: Fitted, design: dict[str, Any]) -> None:
    layout, bases = schema.read_design(json.loads(json.dumps(design)))
    sample, none = fitted.prepared.sample, fitted.snps[:0]
    before = estimates.layout.design(fitted.prepared.workspace.columns, estimates.bases, none)
    after = layout.design(layout.columns(sample.variables, len(before)), bases, none)
    if after.shape != before.shape or (abs(after - before) > 1e-9 * abs(before).max(axis=0)).any():
        raise ValueError(
            "The portable form of this formula would not give the fit's own values. Compute its "
            "transformed terms as columns of the data, and fit again."
        )


def _warn_unchecked(layout: Layout) -> None:
    factors = [factor for terms in layout.terms for factor in terms.factors.items()]
    if unchecked := [text for text, about in factors if about["type"] == "categorical"]:
        warn(
            f"After remove_data() it cannot be checked that no category of {listing(unchecked)} "
            "is one person's alone. Check that yourself, or export before remove_data()."
        )

"""The table of a genome-wide scan."""

import numpy as np
import pandas as pd

from gacm_sm._fitting.procedure import Estimator
from gacm_sm._fitting.selection import Settings
from gacm_sm._inference.scan import TESTS, Scanner, inflation
from gacm_sm._messages import warn
from gacm_sm._results.diagnostics import structure_warning
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.troubles import noise_notes
from gacm_sm._runtime import progress_bar


def scan(prepared: Prepared, progress: bool) -> pd.DataFrame:
    """See ``GACM.scan``."""
    workspace, snps, none = prepared.workspace, prepared.snps, np.empty(0, dtype=np.intp)
    procedure = prepared.procedure(none, Settings(), Estimator())
    noise = procedure.estimator.selection_noise(workspace, workspace.response, snps.raw(none))
    problem = procedure.problem(noise)
    scanner, moments = Scanner(workspace, problem), snps.moments
    pvalues, carriers = np.empty((snps.p, len(TESTS))), np.empty(snps.p)
    with progress_bar(progress, "Scanning", "SNPs", snps.p) as bar:
        for span, block in snps.blocks():
            pvalues[span] = scanner(block)
            carriers[span] = snps.carriers(span, block).sum(axis=1)
            bar.update(len(block))

    unusable = prepared.screening.unusable
    table = prepared.sample.genotypes.variants[["chrom", "pos", "counted", "other"]].assign(
        frequency=prepared.frequencies(),
        n_called=snps.n - moments.missing,
        n_carriers=carriers.astype(int),
        **{f"p_{name}": values for name, values in zip(TESTS, pvalues.T, strict=True)},
        untested=pd.Series(unusable, dtype=object).reindex(range(snps.p), fill_value="").to_numpy(),
    )
    factors = {
        f"p_{name}": inflation(values) for name, values in zip(TESTS, pvalues.T, strict=True)
    }
    notes = prepared.notes + noise_notes(prepared, noise, problem.null[1], workspace.response)
    if found := structure_warning(prepared, factors["p_main"], int(problem.candidates.sum())):
        warn(found)
        notes.append(found)
    table.attrs = {"inflation": factors, "notes": notes}
    return table

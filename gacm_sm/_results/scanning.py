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
    moments, parts = snps.moments, []
    with progress_bar(progress, "Scanning", "SNPs", snps.p) as bar:
        for part in snps.each(Scanner(workspace, problem), prepared.screening.explained):
            parts.append(part)
            bar.update(len(part))
    pvalues, carriers = np.hsplit(np.vstack(parts), [len(TESTS)])

    unusable = prepared.screening.unusable
    table = prepared.sample.genotypes.variants[["chrom", "pos", "counted", "other"]].assign(
        frequency=prepared.frequencies(),
        n_called=snps.n - moments.missing,
        n_carriers=carriers[:, 0].astype(int),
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
    table.attrs = {"inflation": factors, "notes": [*map(str, notes)]}
    return table

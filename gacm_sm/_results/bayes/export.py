"""The posterior as ArviZ expects it."""

from typing import Any

import numpy as np

from gacm_sm._bayes.slab import CURVE, FLAT
from gacm_sm._results.bayes.posterior import Posterior
from gacm_sm._results.bayes.summary import effect_draws
from gacm_sm._results.estimates import Estimates
from gacm_sm._runtime.extras import require
from gacm_sm._typing import Floats

# A variable's dimensions after those of chain and draw, and its values with a row per draw.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def require_arviz() -> tuple[Any, Any]:
    return require("arviz", "bayes", "to_arviz()"), require("xarray", "bayes", "to_arviz()")


def model_groups(
    posterior: Posterior, estimates: Estimates, snps: list[str], points: int, has_scale: bool
) -> tuple[dict[str, Variables], dict[str, Any]]:
    """The posterior and the sampler's statistics, and their coordinates."""
    draws, layout = posterior.draws, estimates.layout
    values, terms = posterior.parameters(estimates), estimates.covariates
    names = [env.name for env in layout.environments]
    grids = np.reshape(
        [np.linspace(*env.shown, points) for env in layout.environments], (-1, points)
    )
    coords = {
        "term": list(estimates.names[terms]),
        "snp": snps,
        "env": names,
        "modifier": layout.modifiers,
        "x": np.linspace(0, 1, points).round(12),
        "x_value": (("env", "x"), grids),
    }

    def curves(snp: str | None) -> Floats:
        own = estimates if snp is None else posterior.about(estimates, [snp])
        contrasts = [
            own.curve(snp, name, x, False)[1] for name, x in zip(names, grids, strict=True)
        ]
        return np.tensordot(posterior.parameters(own), contrasts, (1, 2))

    found: Variables = {"coef": (("term",), values[:, terms])}
    # ArviZ cannot summarize what never changes, as indicators often do not; so they are kept apart.
    indicators: Variables = {"n_snps": ((), draws.counts)}
    if has_scale:
        found["scale"] = ((), draws.dispersion)
    if names:
        found["main_effect"] = (("env", "x"), curves(None))
    if snps:
        effects = [effect_draws(posterior, estimates, snp) for snp in snps]
        found["effect"] = (("snp",), np.column_stack(effects))
        kinds = np.stack(
            [draws.dense(j, draws.kinds) for j in posterior.visited["column"][snps]], 1
        )
        indicators["included"] = (("snp",), kinds[:, :, 0] != FLAT)
        indicators["varying"] = (("snp", "modifier"), kinds[:, :, 1:] != FLAT)
        indicators["nonlinear"] = (("snp", "modifier"), kinds[:, :, 1:] == CURVE)
    if snps and names:
        found["curve"] = (("snp", "env", "x"), np.stack([curves(snp) for snp in snps], axis=1))
    return {"posterior": found, "sample_stats": indicators}, coords


def as_counts(values: Floats) -> np.ndarray:
    """Whole numbers as integers, which is how ArviZ knows to draw bars and not a density."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def assemble(
    groups: dict[str, Variables], coords: dict[str, Any], chains: int, observed: dict[str, Floats]
) -> Any:
    """An ``InferenceData``, or from ArviZ 1.0 on a ``DataTree``."""
    arviz, xarray = require_arviz()

    def dataset(arrays: dict[str, Any]) -> Any:
        data = xarray.Dataset(arrays, attrs={"inference_library": "gacm_sm"})
        own = {dim: coords.get(dim, np.arange(size)) for dim, size in data.sizes.items()}
        return data.assign_coords(own | ({"x_value": coords["x_value"]} if "x" in own else {}))

    datasets = {
        group: dataset(
            {
                name: (
                    ("chain", "draw", *dims),
                    values.reshape(count, len(values) // count, *values.shape[1:]),
                )
                for name, (dims, values) in variables.items()
            }
        )
        for group, variables in groups.items()
        for count in [1 if group.startswith("prior") else chains]
    }
    if observed:
        datasets["observed_data"] = dataset({name: ("obs", y) for name, y in observed.items()})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)

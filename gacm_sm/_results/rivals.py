"""The simpler models that the paper compares with, made from a model's own data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gacm_sm._design.formula import SplineOptions
from gacm_sm._design.layout import Columns
from gacm_sm._fitting.procedure import Estimator, Procedure
from gacm_sm._fitting.response import Response
from gacm_sm._fitting.selection import Settings
from gacm_sm._fitting.workspace import Workspace
from gacm_sm._inference.screening import effective_tests, screen_one_by_one
from gacm_sm._inference.validation import Chooser
from gacm_sm._results.prepared import Prepared
from gacm_sm._results.validation import chosen_by
from gacm_sm._typing import Ints

RIVALS = (
    "adaptive", "group", "linear", "no interaction", "first component", "screening", "main effects",
)  # fmt: skip
_NONE = np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Rival:
    """Where a method's model lives, and how it finds its SNPs."""

    workspace: Workspace
    choose: Chooser


def rival(name: str, prepared: Prepared, settings: Settings, estimator: Estimator) -> Rival:
    """One of ``RIVALS``."""
    workspace = prepared.workspace
    if name == "main effects":
        return Rival(workspace, lambda response: _NONE)
    if name in ("linear", "screening"):
        workspace = _linear(workspace)
    elif name == "no interaction":
        workspace = _without_interaction(workspace)
    elif name == "first component":
        workspace = _on_first_component(workspace)
    if name == "group":
        settings = replace(settings, method="group", search=False)
    procedure = replace(prepared.procedure(_NONE, settings, estimator), workspace=workspace)
    if name == "screening":
        tests = effective_tests(prepared.snps, workspace.share)
        return Rival(workspace, partial(_screened, procedure, tests))
    return Rival(workspace, partial(chosen_by, procedure))


def _screened(procedure: Procedure, tests: float, response: Response) -> Ints:
    problem = procedure.workspace.problem(procedure.snps, procedure.screening, _NONE)
    return screen_one_by_one(problem.among(response.frequency > 0), tests)


def _linear(workspace: Workspace) -> Workspace:
    layout = workspace.layout
    layout = replace(
        layout,
        formula=replace(layout.formula, splines=SplineOptions(n_knots=0, degree=1)),
        environments=[
            replace(
                env, space=None, limits=(max(env.limits[0], x.min()), min(env.limits[1], x.max()))
            )
            for env, x in zip(layout.environments, workspace.columns.x, strict=True)
        ],
    )
    return Workspace(layout, workspace.columns, workspace.response, workspace.related)


def _without_interaction(workspace: Workspace) -> Workspace:
    """The modifiers stay, as linear covariates."""
    columns, layout = workspace.columns, workspace.layout
    kept = len(columns.linear) - layout.adjusted
    covariates = np.column_stack([columns.covariates, *columns.x, *columns.linear[:kept]])
    return Workspace(
        replace(layout, environments=[], linear=layout.linear[kept:]),
        Columns(covariates, [], columns.linear[kept:]),
        workspace.response,
        workspace.related,
    )


def _on_first_component(workspace: Workspace) -> Workspace:
    """One environment: the first principal component of the standardized ones."""
    columns, layout, share = workspace.columns, workspace.layout, workspace.share
    if not columns.x:
        return workspace
    x = np.column_stack(
        [np.clip(x, *env.limits) for x, env in zip(columns.x, layout.environments, strict=True)]
    )
    x = (x - share @ x) / np.sqrt(share @ (x - share @ x) ** 2)
    component = x @ np.linalg.eigh(x.T @ (x * share[:, None]))[1][:, -1]
    env = replace(layout.environments[0], space=None, limits=(component.min(), component.max()))
    return Workspace(
        replace(layout, environments=[env]),
        replace(columns, x=[component]),
        workspace.response,
        workspace.related,
    )

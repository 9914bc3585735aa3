"""One parameter vector for estimates on different knots.

Each environment gets all its possible bases side by side, and an estimate fills one of them.
"""

from dataclasses import dataclass

import numpy as np

from gacm_sm._design.basis import CurveBasis
from gacm_sm._fitting.refits import Refits
from gacm_sm._fitting.two_step import Plan
from gacm_sm._fitting.workspace import Workspace
from gacm_sm._typing import Floats


@dataclass(frozen=True)
class _SideBySide:
    bases: list[CurveBasis]

    def __call__(self, x: Floats) -> Floats:
        return np.hstack([basis(x) for basis in self.bases])


class Joined:
    """``bases`` has, for each environment, the first step's basis and then each candidate's."""

    def __init__(self, workspace: Workspace, knots: str) -> None:
        counts = [workspace.first_knots, *workspace.on_offer(knots)]
        self.bases, self._edges = [], []
        for parts in zip(*map(workspace.bases, counts), strict=True):
            scales = np.concatenate([part.scales for part in parts])
            size = len(scales)
            self.bases.append(
                CurveBasis(_SideBySide(list(parts)), np.zeros(size), np.eye(size), scales)
            )
            self._edges.append(np.cumsum([0, *(len(part.scales) for part in parts)]))
        self._covariates = workspace.covariates.shape[1]

    def of_refits(self, plan: Plan, refits: Refits) -> tuple[Floats, Floats]:
        """The covariates' coefficients, and the blocks: main effects first, then each SNP's."""
        design, q, count = plan.first, self._covariates, len(refits.first)
        blocks = design.snp.max() + 2
        first = np.delete(refits.first, np.s_[1 : q + 1], axis=1).reshape(count, blocks, -1)
        modifier = np.delete(design.modifier, np.s_[1 : q + 1])[: first.shape[2]]
        parts = [first[:, :, :1]]
        for k, edges in enumerate(self._edges):
            part = np.zeros((count, blocks, edges[-1]))
            for place, coef in enumerate([first[:, :, modifier == k], *refits.second[k]]):
                chosen = refits.choices[k] == place - 1
                part[chosen, :, edges[place] : edges[place + 1]] = coef.reshape(count, blocks, -1)[
                    chosen
                ]
            parts.append(part)
        parts.append(first[:, :, modifier >= len(self._edges)])
        return refits.first[:, 1 : q + 1], np.concatenate(parts, axis=2)


def flatten(covariates: Floats, blocks: Floats) -> Floats:
    """In the order of the reported parameters, a row per estimate."""
    flat = blocks.reshape(len(blocks), -1)
    return np.hstack([flat[:, :1], covariates, flat[:, 1:]])

"""A centred basis of a space of curves, with a prior scale for each column."""

from dataclasses import dataclass

import numpy as np

from gacm_sm._design.splines import Space, SplineSpace
from gacm_sm._typing import Floats

# A wave with this many half-periods over the ranks keeps half of a line's prior variance.
_HALF_POWER = 3.0
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class CurveBasis:
    """Columns with mean zero on the sample. Penalties and priors act on ``columns * scales``."""

    space: Space
    centre: Floats
    rotation: Floats
    scales: Floats

    def __call__(self, x: Floats) -> Floats:
        return (self.space(x) - self.centre) @ self.rotation


def whiten(columns: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The centre and rotation that make columns orthonormal, redundant directions left out."""
    centre = share @ columns
    weighted = (columns - centre) * np.sqrt(share)[:, None]
    norms = np.linalg.norm(weighted, axis=0)
    norms[np.ptp(columns, axis=0) <= 1e-13 * np.abs(centre)] = np.inf
    _, singular, directions = np.linalg.svd(weighted / norms, full_matrices=False)
    keep = singular > _RANK_TOLERANCE
    return centre, directions[keep].T / singular[keep] / norms[:, None]


def orthonormal_basis(space: Space, x: Floats, frequency: Floats) -> CurveBasis:
    """Orthonormal on the sample: the straight line first, then ever rougher curves.

    Roughness is measured against the ranks of ``x``, so that a long tail does not take over the
    smooth columns. On that scale the Demmler-Reinsch functions are cosines, with roughness
    eigenvalues (j pi)^4. Their prior is projected on the space, and its principal axes there are
    the columns.
    """
    share = frequency / frequency.sum()
    raw = space(x)
    centre, rotation = whiten(raw, share)
    columns = (raw - centre) @ rotation
    size = columns.shape[1]

    line = _straight_line(columns, x, share)
    rest = np.linalg.svd(line)[0][:, 1:] if line.shape[1] else np.eye(size)
    waves = np.arange(1.0, 2 * size + 4)
    loadings = rest.T @ _cosine_loadings(columns, x, share, waves) * _wave_scale(waves)
    axes, scales, mix = np.linalg.svd(loadings, full_matrices=False)
    axes = axes * np.sign(mix[np.arange(len(mix)), np.abs(mix).argmax(axis=1)])
    # The floor keeps a direction that lives on a few people in a tail within reach of the data.
    scales = np.maximum(scales, _wave_scale(np.array(size + 1.0)))
    return CurveBasis(
        space,
        centre,
        rotation @ np.hstack([line, rest @ axes]),
        np.concatenate([np.ones(line.shape[1]), scales]),
    )


def printed_basis(space: SplineSpace, x: Floats, frequency: Floats) -> CurveBasis:
    """The paper's sqrt(N) (b_j - b_1 E b_j / E b_1), without its first column, which is zero."""
    means = frequency @ space(x) / frequency.sum()
    rotation = np.vstack([-means[1:] / means[0], np.eye(len(means) - 1)])
    rotation *= np.sqrt(max(len(space.interior), 1))
    return CurveBasis(space, np.zeros(len(means)), rotation, np.ones(len(means) - 1))


def _wave_scale(waves: Floats) -> Floats:
    return 1 / np.sqrt(1 + (waves / _HALF_POWER) ** 4)


def _straight_line(columns: Floats, x: Floats, share: Floats) -> Floats:
    """The line's coordinates as one column; no column where the space lacks it, as cc's does."""
    centred = x - share @ x
    line = columns.T @ (share * centred) / np.sqrt(share @ centred**2)
    length = np.linalg.norm(line)
    return line[:, None] / length if length > 1 - 1e-8 else np.empty((len(line), 0))


def _cosine_loadings(columns: Floats, x: Floats, share: Floats, waves: Floats) -> Floats:
    """Inner products with sqrt(2) cos(j pi rank), averaged over the ranks that ties share."""
    _, first, which = np.unique(x, return_index=True, return_inverse=True)
    edges = np.concatenate([[0.0], np.cumsum(np.bincount(which, share))])
    integrals = np.sqrt(2) * np.sin(np.pi * np.outer(edges, waves)) / (np.pi * waves)
    return columns[first].T @ np.diff(integrals, axis=0)

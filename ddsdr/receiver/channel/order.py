"""Model order: how many still paths a channel estimate holds, and whether a filter lies behind them.

The model grows one step at a time, and each step is followed by a joint fit, as in RELAX (Li and Stoica,
1996). A step is kept if it passes a generalized likelihood ratio test:

    the energy that it explains > N0·(ln(places where it could be) + ln(1/p))

for a false-alarm probability p. What the model still leaves counts as noise in that test too.
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.receiver import empirical
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.path_model import PathModel, fit_paths
from ddsdr.receiver.channel.roll_off import with_roll_off
from ddsdr.receiver.fit.grid import GRID_SHARE, Grid
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.probabilities import PATH_LLR, llr

_OVER_THE_MISFIT_LLR = llr(0.05)  # that a sidelobe of the misfit passes for a path, which does little harm
_CLOSE_SHARE = 0.3  # beside another path, the residual's peak shows only so much of what a joint fit gains


def resolve(model: PathModel, most_paths: int) -> PathModel:
    """The model with all the paths, and the filter, that pass the test."""
    if model.roll_off is not None:
        model = _with_filter_refitted(model)
    while True:
        more = _with_next_path(model) if len(model.delays) < most_paths else None
        filtered = with_roll_off(model, more) if model.roll_off is None else None
        if filtered is not None and (more is None or filtered.residual < more.residual):
            model = filtered
        elif more is None:
            return model
        else:
            model = more if more.roll_off is None else _with_filter_refitted(more)


def resolved_paths(estimate: ChannelEstimate, most_paths: int) -> PathModel:
    """`resolve`, from the strongest path alone."""
    return resolve(fit_paths(estimate, np.zeros((1, 1)), estimate.replica.roll_off), most_paths)


def _with_next_path(model: PathModel) -> PathModel | None:
    estimate, density = model.estimate, model.estimate.noise_density
    grid = Grid(model.likelihood, 0.0)
    _, points, en0s = grid.peaks(model.residual_sums[None, None] / math.sqrt(density), np.zeros(1), 2)
    needed = max(math.log(grid.delays.size) + PATH_LLR, empirical.DYNAMIC_RANGE * estimate.energy / density)
    is_close = model.cells_from(points[:, 0]).min(axis=1) < 2
    if not (en0s > np.where(is_close, _CLOSE_SHARE, GRID_SHARE) * needed).any():
        return None
    starts = [np.r_[model.delays, wrap(delay, estimate.period)] for delay in points[:, 0]]
    more = fit_paths(estimate, np.array(starts), model.roll_off)
    places = model.likelihood.dimensions
    by_misfit = more.misfit / places * (math.log(places) + _OVER_THE_MISFIT_LLR)
    passes = model.residual - more.residual >= max(needed * density, by_misfit)
    return more if passes and more.is_resolved else None


def _with_filter_refitted(model: PathModel) -> PathModel:
    """A filter that was fitted before the last path may have stood in for that path."""
    bare = fit_paths(model.estimate, model.delays[None], None)
    refitted = with_roll_off(bare) or bare
    return refitted if refitted.is_resolved or not model.is_resolved else model

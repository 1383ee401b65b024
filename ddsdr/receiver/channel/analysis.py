"""What a dwell's channel estimate says of its track: what the tracked paths leave, why, and their bias."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.bias import delay_bias
from ddsdr.receiver.channel.distortion import distortion_in
from ddsdr.receiver.channel.dwell import Dwell, TrackedPaths
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.onset import onset_of
from ddsdr.receiver.channel.order import resolve
from ddsdr.receiver.channel.path_model import PathModel, fit_paths
from ddsdr.receiver.loop.hypothesis import Hypothesis
from ddsdr.receiver.probabilities import LIKELY_SIGMAS, NEAR_ECHO_LLR

USUAL_PATHS = 4  # resolved to learn the bias, when none is asked for
MOST_PATHS = 8  # resolved to find the first
_SAME_FIT, _SAME_PLACE = 1.3, 0.2  # times the misfit, and in cells: a channel that has not changed


class Cause(enum.Enum):
    """Of a misfit."""

    MULTIPATH = enum.auto()
    DENSE_MULTIPATH = enum.auto()  # the first path cannot be resolved from the next ones
    NARROW_FILTER = enum.auto()
    INTERFERENCE = enum.auto()  # or distortion: it repeats, but is no echo


@dataclass(frozen=True, eq=False)
class ChannelAnalysis:
    """`tracked` has the still paths that the loop fits, and `resolved` all that can be told apart.

    Attributes:
        paths: all that the loop fits.
        bias_variances: of each of those paths' delays, in seconds².
        noise_share: of the loop's residual. The rest is misfit.
        is_dense: the first path that is asked for lies in dense multipath.
        distortion: the energy of the radios' own, which has been taken out of the models' estimate.
    """

    paths: TrackedPaths
    tracked: PathModel
    resolved: PathModel
    bias_variances: Array
    noise_share: float
    is_dense: bool = False
    distortion: float = 0.0

    @property
    def repeating(self) -> float:
        """The energy that repeats with the period."""
        return self.tracked.explained + self.tracked.misfit

    @property
    def share(self) -> float:
        """Of that, what the tracked paths explain."""
        return self.tracked.explained / self.repeating

    @cached_property
    def beyond_echoes(self) -> float:
        """What still repeats once free taps about the strongest path have been fitted too."""
        resolved, estimate = self.resolved, self.resolved.estimate
        if not resolved.misfit:
            return 0.0
        low, high = empirical.ECHO_CELLS
        spacing, rank = estimate.period / np.count_nonzero(resolved.likelihood.harmonics), estimate.noise.rank
        stretch = min(max(high - low, 0.1 * rank), empirical.ECHO_DIMENSIONS * rank, 64) / (high - low)
        energy, dimensions = resolved.explained_by_taps(
            np.arange(low * stretch, high * stretch, 0.9) * spacing
        )
        return max(resolved.misfit - energy + dimensions * estimate.noise_density, 0.0)

    @property
    def cause(self) -> Cause | None:
        tracked, resolved = self.tracked, self.resolved
        if resolved.passband is not None:
            return Cause.NARROW_FILTER
        if self.distortion > tracked.misfit and not self.earlier_path:
            return Cause.INTERFERENCE
        if tracked.misfit or len(resolved.delays) > len(tracked.delays):
            return Cause.INTERFERENCE if self.beyond_echoes > 0.5 * tracked.misfit > 0 else Cause.MULTIPATH
        return Cause.DENSE_MULTIPATH if self.is_dense else None

    @property
    def earlier_path(self) -> tuple[float, float] | None:
        return earlier_path(self.resolved)


def earlier_path(model: PathModel) -> tuple[float, float] | None:
    """How many seconds before the strongest a clear path arrives, and its level in dB; or None."""
    first, strongest = model.arrivals[0], int(np.argmax(model.energies))
    ahead = float(model.delays[strongest] - model.delays[first])
    if ahead * model.estimate.width < 1:
        return None
    return ahead, 20 * math.log10(abs(model.gains[first] / model.gains[strongest]))


def analyze_channel(
    dwell: Dwell, most_paths: int = USUAL_PATHS, before: ChannelAnalysis | None = None
) -> ChannelAnalysis:
    """The paths that were resolved `before` are kept if they still fit as well, which saves the search."""
    estimate, paths, hypothesis = dwell.estimate, dwell.paths, dwell.hypothesis

    def models(of: ChannelEstimate) -> tuple[PathModel, PathModel]:
        tracked = fit_paths(of, paths.lags[None, paths.is_still], of.replica.roll_off)
        resolved = None if before is None else _refitted(tracked, before)
        return tracked, resolved or resolve(tracked, max(most_paths, len(tracked.delays) + 1))

    (tracked, resolved), distortion = models(estimate), 0.0
    if (harmonics := distortion_in(resolved)) is not None:
        distorted, (tracked, resolved) = tracked, models(estimate.without(harmonics))
        distortion = max(distorted.residual - tracked.residual, 0.0)
    variances, is_dense = delay_bias(tracked, resolved, paths.powers, paths.is_still, distortion), False
    if distortion or estimate.replica.measured is not None:  # the loop has fitted something else than these
        variances[paths.is_still] += (tracked.delays - paths.lags[paths.is_still]) ** 2
    first = hypothesis.reported[0]
    if hypothesis.config.first_path and paths.is_still[first]:
        onset = onset_of(resolved)
        is_dense = onset.is_dense
        spread = onset.variance if is_dense else 0.0  # otherwise it is noise, which the rows state already
        variances[first] = max(variances[first], (paths.lags[first] - onset.delay) ** 2 + spread)
        variances = np.maximum(variances, spread * paths.is_still)
    noise_share = (
        min(estimate.noise.power / dwell.residual_power, 1.0) if tracked.misfit or distortion else 1.0
    )
    return ChannelAnalysis(paths, tracked, resolved, variances, noise_share, is_dense, distortion)


def with_resolved_filter(hypothesis: Hypothesis, analysis: ChannelAnalysis) -> Hypothesis | None:
    """The hypothesis with the resolved filter in its replica; None if it has that one already."""
    if hypothesis.replica.measured is not None:
        return None
    tracked, roll_off = analysis.tracked, analysis.resolved.roll_off
    old, new = tracked.likelihood.harmonics, analysis.resolved.likelihood.harmonics
    scale = np.vdot(new, old).real / np.vdot(new, new).real
    change = (np.linalg.norm(old - scale * new) / np.linalg.norm(old)) ** 2
    by_chance = NEAR_ECHO_LLR + (0 if roll_off is None else 2 * len(roll_off.frequencies))
    if change < 1e-6 or change * tracked.explained < by_chance * tracked.estimate.noise_density:
        return None
    paths = tuple(path._replace(power=path.power * scale**2) for path in hypothesis.paths)
    return replace(hypothesis, replica=replace(hypothesis.replica, roll_off=roll_off), paths=paths)


def _refitted(tracked: PathModel, before: ChannelAnalysis) -> PathModel | None:
    old, estimate = before.resolved, tracked.estimate
    same_track = len(before.tracked.delays) == len(tracked.delays) < len(old.delays)
    if not same_track or estimate.count > 2 * old.estimate.count:
        return None
    new = fit_paths(estimate, old.delays[None], old.roll_off)
    allowed = _SAME_FIT * max(old.estimate.misfit(old.residual), 0.0) * new.explained / old.explained
    is_worse = estimate.misfit(new.residual) > allowed + LIKELY_SIGMAS * estimate.noise.misfit_std
    has_moved = np.abs(new.delays - old.delays).max() * estimate.width > _SAME_PLACE
    has_faded = np.abs(new.gains / old.gains).min() * _SAME_FIT < 1
    return None if is_worse or has_moved or has_faded else new

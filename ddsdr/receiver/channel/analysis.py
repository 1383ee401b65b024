"""What a fold says of a lock: whether this is the pilot, how far its delays may be biased, and why."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.onset import onset_of
from ddsdr.receiver.channel.paths import PathModel, dimensions, fit_paths, resolve
from ddsdr.receiver.fit.likelihood import wrap

Cause = Literal["multipath", "filter", "interference", "crowd"]

USUAL_PATHS = 4  # resolved to learn the bias, when none is asked for
MOST_PATHS = 8  # resolved to find the first, and before a lock is refused
_OWN_SHARE = 0.75  # of what repeats: one path that explains this much is the pilot
_ECHOES_SHARE = 0.92  # and so are several that explain this much
_CLUSTER = (-8, 20)  # in cells about the lead: where dense echoes lie
_CLUSTER_DIMENSIONS = 0.45  # of all that repeat: more would explain anything
_TONE_LEFT = 0.25  # of the match that the pilot would keep without its strongest line
FIRST_LEVEL = 2e-3  # of the strongest path: radios' filters ring this much before it
_FIRST_OVER_MISFIT = 1.0
_SAME_FIT, _SAME_PLACE = 1.3, 0.2  # times the misfit, and in cells: a channel that has not changed
_NEAR_TAPS = np.array([-1.5, -0.75, -0.25, 0.25, 0.75, 1.5])  # in cells: echoes here bias the delay in full
_NEAR_EVIDENCE = 10.0
_SHIFT_COVER = 0.7  # of a known bias's square; the near residual adds to it
_FAR_LEAK = 4.0  # the share of a far misfit that leaks into the delay, times the dimensions


@dataclass(frozen=True, eq=False)
class ChannelAnalysis:
    """`followed` has the paths that the loop fits, and `resolved` all that can be told apart.

    Attributes:
        floors: the variance of each followed path's bias in delay, in seconds².
        share: of the energy that repeats, what the followed paths explain; 1 if no misfit shows.
        is_pilot: that share, or the share with echoes, is high.
    """

    tracked: PathModel
    resolved: PathModel
    floors: Array
    share: float
    is_pilot: bool
    cause: Cause | None

    @property
    def earlier_path(self) -> tuple[float, float] | None:
        """How many seconds before the lead a clear path arrives, and its level in dB; None if none does."""
        resolved = self.resolved
        first, strongest = arrivals(resolved)[0], int(np.argmax(np.abs(resolved.gains)))
        ahead = float(resolved.delays[strongest] - resolved.delays[first])
        if ahead * resolved.estimate.width < 1:
            return None
        return ahead, 20 * math.log10(abs(resolved.gains[first] / resolved.gains[strongest]))

    @property
    def noise_share(self) -> float:
        """Of the loop's residual."""
        estimate = self.tracked.estimate
        return min(estimate.split.noise / estimate.loop_noise, 1.0) if self.tracked.misfit else 1.0


def analyze_channel(
    estimate: ChannelEstimate,
    most_paths: int = USUAL_PATHS,
    judge: bool = True,
    before: ChannelAnalysis | None = None,
) -> ChannelAnalysis:
    """Without `judge`, no further work is spent on whether it is the pilot.

    The paths that were resolved `before` are kept if they still fit as well, which saves the search.
    """
    tracked = fit_paths(estimate, estimate.lags[None, estimate.still], estimate.replica.roll_off)
    count = len(tracked.delays)
    resolved = (before and _refitted(tracked, before)) or resolve(tracked, max(most_paths, count + 1))
    repeating = tracked.explained + tracked.misfit
    share = tracked.explained / repeating
    is_pilot = share >= _OWN_SHARE or resolved.misfit < (1 - _ECHOES_SHARE) * repeating
    dense = _cluster_misfit(resolved) if resolved.misfit else 0.0
    if judge and not is_pilot and dense > (1 - _ECHOES_SHARE) * repeating:
        further = resolve(resolved, min(MOST_PATHS, int(dimensions(estimate) / 5)))
        dense = min(dense, further.misfit)
    is_pilot = is_pilot or dense < (1 - _ECHOES_SHARE) * repeating
    cause: Cause | None = None
    if resolved.passband is not None:
        cause = "filter"
    elif tracked.misfit or len(resolved.delays) > count:
        cause = "interference" if dense > 0.5 * tracked.misfit > 0 else "multipath"
    floors = _floors(tracked, resolved)
    if judge and estimate.first is not None and estimate.still[estimate.first]:
        onset = onset_of(resolved, arrivals(resolved)[0])
        doubt = onset.doubt(estimate.lags[estimate.first]) - onset.variance * (not onset.crowded)
        floors[estimate.first] = max(floors[estimate.first], doubt)
        if onset.crowded:
            floors, cause = np.maximum(floors, onset.variance * estimate.still), cause or "crowd"
    return ChannelAnalysis(tracked, resolved, floors, share, is_pilot, cause)


def _refitted(tracked: PathModel, before: ChannelAnalysis) -> PathModel | None:
    old, estimate = before.resolved, tracked.estimate
    same_lead = len(before.tracked.delays) == len(tracked.delays) < len(old.delays)
    if not same_lead or estimate.count > 2 * old.estimate.count:
        return None
    new = fit_paths(estimate, old.delays[None], old.roll_off)
    allowed = _SAME_FIT * max(old.estimate.misfit(old.residual), 0.0) * new.explained / old.explained
    moved = np.abs(new.delays - old.delays).max() * estimate.width > _SAME_PLACE
    faded = np.abs(new.gains / old.gains).min() ** 2 * _SAME_FIT**2 < 1
    return (
        None if moved or faded or estimate.misfit(new.residual) > allowed + 3 * estimate.split.doubt else new
    )


def arrivals(channel: PathModel) -> list[int]:
    """The paths in order of delay, from the first that is clearly one and not a trace of what is left."""
    energies, order = channel.energies, np.argsort(channel.delays).tolist()
    least = min(max(FIRST_LEVEL * energies.max(), _FIRST_OVER_MISFIT * channel.misfit), energies.max())
    return order[next(place for place, index in enumerate(order) if energies[index] >= least) :]


def is_tone(channel: PathModel) -> bool:
    """Whether the lead's match comes from one spectral line, where the pilot would use several."""
    estimate = channel.estimate
    pilot = estimate.plain * turn(-channel.delays[0] * estimate.frequencies)
    expected = estimate.weigh(pilot)
    line = np.argmax(np.abs(estimate.sums * expected))
    own = abs(expected[line]) ** 2 / estimate.weight / np.vdot(pilot, expected).real
    match = np.vdot(pilot, estimate.sums)
    return bool(
        abs(match - expected[line].conjugate() * estimate.sums[line] / estimate.weight)
        < _TONE_LEFT * (1 - own) * abs(match)
    )


def _cluster_misfit(channel: PathModel) -> float:
    """What still repeats once free taps about the lead have had their turn."""
    estimate = channel.estimate
    low, high = _CLUSTER
    spacing = estimate.period / np.count_nonzero(estimate.harmonics)
    reach = max(high - low, 0.1 * estimate.split.rank)
    reach = min(reach, _CLUSTER_DIMENSIONS * estimate.split.rank, 64) / (high - low)
    gained, count = channel.taps(np.arange(low * reach, high * reach, 0.9) * spacing)
    return max(channel.misfit - gained + count * estimate.split.noise * estimate.colour, 0.0)


def _floors(tracked: PathModel, resolved: PathModel) -> Array:
    """A misfit does not average down. Near a path it moves the delay in full, and elsewhere by a sidelobe."""
    estimate = tracked.estimate
    density = estimate.split.noise * estimate.colour
    # The variance that a misfit of unit energy, along the pilot's slope, gives a path of unit power.
    lead_energy = tracked.energies[0] / max(abs(tracked.gains[0]) ** 2, 1e-300)
    leverage = 1 / (2 * lead_energy * (2 * math.pi * estimate.replica.rms_bandwidth) ** 2)
    far = tracked.misfit * min(_FAR_LEAK / dimensions(estimate), 1.0)
    nears, shifts = [], []
    for index, delay in enumerate(tracked.delays):
        gained, count = tracked.taps(delay + _NEAR_TAPS / estimate.width)
        gained -= (count - 1.5 * len(tracked.delays)) * density
        nears.append(gained if gained > _NEAR_EVIDENCE * density else 0.0)
        gaps = np.abs(wrap(resolved.delays - delay, estimate.period))
        # Resolving may have swapped a lone path with its neighbour.
        alone = (
            np.count_nonzero(np.abs(wrap(tracked.delays - delay, estimate.period)) * estimate.width < 2) == 1
        )
        own = np.argmax(np.abs(resolved.gains) * (gaps * estimate.width < 1)) if alone else index
        shifts.append(float(gaps[own]) if gaps[own] * estimate.width < 1 else 0.0)
    # Close paths take on more error than their powers say.
    crowding = np.maximum(
        tracked.variances * np.abs(tracked.gains) ** 2 / (leverage * estimate.split.noise), 1.0
    )
    crowding = crowding if len(crowding) > 1 else np.ones(1)
    powers = np.maximum(estimate.powers, 1e-12)
    floors = (nears[0] + far / powers) * leverage  # a moving path has the lead's filters, and no known echoes
    by_misfit = np.maximum(nears, far) * leverage * crowding / powers[estimate.still]
    floors[estimate.still] = np.maximum(by_misfit, _SHIFT_COVER * np.square(shifts))
    return np.asarray(floors)

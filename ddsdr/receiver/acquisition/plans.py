"""Search plans: how long to integrate, and over which Doppler shifts."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ddsdr.errors import InputError, require_count
from ddsdr.limits import MAX_SEARCH_SAMPLES
from ddsdr.receiver.channel.dwell import LEAST_PERIODS
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.integration import grid_cells, is_smeared, most_periods, usual_periods

_QUICK_GRID_CELLS = 2**20
_LONG_SEARCH_WINDOWS = 8
_NEAR_CELLS = 3.0  # of Doppler, about where the pilot was last


@dataclass(frozen=True)
class SearchPlan:
    """Sums `periods` over `centre` ± `span` hertz: in phase in groups of `coherent`, and those in power.

    Attributes:
        drifting: each Doppler shift gets the range walk that goes with it.
        is_unlikely: it is slow, and an earlier plan covers the likelier cases.
        is_exact: the user asked for this length, so no further samples are used.
    """

    coherent: int
    periods: int
    span: float
    centre: float = 0.0
    drifting: bool = False
    is_unlikely: bool = False
    is_exact: bool = False

    def block_length(self, config: ReceiverConfig) -> int:
        """The samples in which a peak is found and verified."""
        waveform = config.waveform
        last_pulse = waveform.gate if waveform.gate < waveform.period else 0.0
        least = 0.0 if self.is_exact else LEAST_PERIODS * waveform.period
        return round(max(self.periods * waveform.period + last_pulse, least) * config.sampling.rate)


def plans_for(config: ReceiverConfig, coherent: int, periods: int) -> list[SearchPlan]:
    """The searches of this length, in the order in which to try them."""
    span = config.span
    plans = [SearchPlan(coherent, periods, span.searched)]
    is_slow = grid_cells(config, coherent, span.searched) > _QUICK_GRID_CELLS
    if is_slow and span.likely < span.searched / 3 and not config.waveform.is_pulsed:
        plans.insert(0, SearchPlan(coherent, periods, span.likely))
    if is_smeared(config, periods, span.searched):
        plans.append(SearchPlan(coherent, periods, span.searched, drifting=True))
    return plans


def tracking_plans(config: ReceiverConfig) -> list[SearchPlan]:
    """A short search first, since range walk smears a long one. Long windows suggest a weak signal."""
    usual, sampling = usual_periods(config), config.sampling
    plans = [replace(plan, is_unlikely=plan.drifting) for plan in plans_for(config, usual, usual)]
    coherent = max(usual, min(sampling.periods, most_periods(config)))
    longest = min(
        _LONG_SEARCH_WINDOWS * min(coherent, sampling.periods),
        int(MAX_SEARCH_SAMPLES / 2 / sampling.samples_per_period),
    )
    if sampling.periods > 1 and longest >= max(2 * usual, coherent):
        likely, *others = plans_for(config, coherent, longest)
        plans += [likely, *(replace(plan, is_unlikely=True) for plan in others)]
    return plans


def single_search_plans(config: ReceiverConfig, periods: int | None) -> list[SearchPlan]:
    """For `acquire`: of so many periods, or by default of one coherent group."""
    usual, given = usual_periods(config), asked_coherent_periods(config)
    coherent = given or max(usual, min(config.pilot.coherent_periods, most_periods(config)))
    if periods is None:
        return plans_for(config, coherent, max(coherent, usual))
    if (count := require_count("periods", periods)) < (given or 1):
        raise InputError(f"periods ({count}) is below coherent_periods ({given}); raise it or leave it out")
    return [replace(plan, is_exact=True) for plan in plans_for(config, coherent, count)]


def asked_coherent_periods(config: ReceiverConfig) -> int | None:
    """The periods that the user wants a search to sum in phase, if the options say."""
    if config.has_interval:
        return min(config.sampling.periods, most_periods(config))
    return config.coherent_periods


def plan_near(config: ReceiverConfig, like: SearchPlan, doppler: float) -> SearchPlan:
    """A quick search about the Doppler shift at which the pilot was lost."""
    waveform = config.waveform
    cells = 0.5 if waveform.is_pulsed else _NEAR_CELLS / like.coherent
    return SearchPlan(like.coherent, like.periods, cells / waveform.gate, doppler)

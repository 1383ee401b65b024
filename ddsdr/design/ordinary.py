"""The pilot that an undersampled one is measured against: the same task, in a band that the rate holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ddsdr.design import design_pilot
from ddsdr.errors import InputError, require_positive
from ddsdr.model.pilot import Pilot
from ddsdr.model.planning import doppler_guard
from ddsdr.model.scenario import Scenario
from ddsdr.units import format_quantity


def ordinary_pilot(
    pilot: Pilot, receiver_rate: float | None = None, *, on_step: Callable[[], object] | None = None
) -> Pilot:
    """Design a pilot like this one that is not undersampled, at `receiver_rate` or at the pilot's own.

    It has the same window, prior and limits. Its scenario's `snr_db` stands for the same power and noise
    density.
    """
    scenario = pilot.scenario
    if scenario is None:
        raise InputError(
            "it was not designed from a scenario, so there is no task to design an ordinary pilot for; "
            "make a narrower one yourself, and give both"
        )
    rate = scenario.sampling().rate if receiver_rate is None else receiver_rate
    if scenario.bandwidth <= require_positive("receiver_rate", rate):
        raise InputError(
            f"it is {format_quantity(scenario.bandwidth, 'Hz')} wide, and so not undersampled at "
            f"{format_quantity(rate, 'S/s')}; give a lower --receiver-rate"
        )
    # With no radio named, the receiver is ideal, and passes all that its rate can hold.
    bandwidth = rate if scenario.radio is None else scenario.radio.receiver.passband * rate
    try:
        return design_pilot(_narrowed(scenario, bandwidth, rate), on_step=on_step)
    except InputError as error:
        raise InputError(
            f"an ordinary pilot of {format_quantity(bandwidth, 'Hz')} cannot do the same task: {error}"
        ) from None


def _narrowed(scenario: Scenario, bandwidth: float, rate: float) -> Scenario:
    # Fewer and longer periods in the same window keep the number of harmonics, which low sidelobes need.
    share = bandwidth / scenario.bandwidth
    periods = max(1, round(share * scenario.coherent_periods))
    period = scenario.period * scenario.coherent_periods / periods
    return replace(
        scenario,
        bandwidth=bandwidth,
        receiver_rate=rate,
        period=period,
        coherent_periods=periods,
        snr_db=scenario.snr_db - 10 * math.log10(share),
        receive_filter=None,
        guard_band=doppler_guard(scenario.max_doppler, period),
        name="ordinary",
        reasons=(),
    )

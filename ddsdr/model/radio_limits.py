"""What a scenario asks of its radios that they cannot give, in words."""

from __future__ import annotations

from ddsdr.errors import InputError, warn
from ddsdr.model.radios import Radio
from ddsdr.model.scenario import Scenario, is_one_radar, radio_settings
from ddsdr.units import format_quantity


def undersampling_obstacle(scenario: Scenario) -> str:
    """Why the scenario's receiver cannot undersample, or "" if it can."""
    radio = radio_settings(scenario)[1].radio
    if radio.undersamples_at(scenario.carrier) and radio.one_rate and is_one_radar(scenario):
        return "it sends and receives at one rate, and as a radar it must send the whole band"
    return _filtering(radio, scenario.carrier)


def require_band_fits(scenario: Scenario) -> None:
    """Refuse a band wider than the rate of a receiver that cannot undersample."""
    receiver = radio_settings(scenario)[1]
    if receiver.undersampled and (obstacle := undersampling_obstacle(scenario)):
        radio = receiver.radio
        cures = ["name another radio as radio.transmitter"] if radio.undersamples_at(scenario.carrier) else []
        raise _cannot_undersample(radio, receiver.rate, scenario.bandwidth, obstacle, cures)


def require_receivable(radio: Radio, rate: float, bandwidth: float, carrier: float) -> None:
    """The part of `require_band_fits` that needs only the receiver, for use while a scenario is planned."""
    if bandwidth > rate and (obstacle := _filtering(radio, carrier)):
        raise _cannot_undersample(radio, rate, bandwidth, obstacle, [])


def warn_of_gaps(scenario: Scenario, *, streaming: bool) -> None:
    """Warn if the receiver leaves gaps that matter: within a row, or anywhere while it is `streaming`."""
    receiver = radio_settings(scenario)[1]
    radio, limit = receiver.radio, receiver.radio.streams_up_to
    if limit is None or not radio.leaves_gaps(receiver.rate):
        return
    unbroken, row = (radio.buffer_samples or 0) / receiver.rate, scenario.sampling().duration
    cause = (
        f"the {radio.label} streams without gaps only up to {_rate(limit)}, and at {_rate(receiver.rate)} "
        f"it loses samples after each {format_quantity(unbroken, 's')}"
    )
    cure = f"lower the bandwidth to {_hertz(radio.passband * limit)}"
    if row > unbroken:
        warn(
            f"{cause}, which is less than a row of {format_quantity(row, 's')}, so no row can be measured; "
            f"shorten the rows, or {cure}"
        )
    elif streaming:
        warn(f"{cause}. A flowgraph must then find the pilot anew, and the error in range grows; {cure}")


def _filtering(radio: Radio, carrier: float | None) -> str:
    if radio.undersamples_at(carrier):
        return ""
    where = f"at carriers below {_hertz(radio.undersamples_from)} " if radio.undersamples else ""
    return f"{where}it filters to about {radio.passband:.0%} of its rate"


def _cannot_undersample(
    radio: Radio, rate: float, bandwidth: float, obstacle: str, other_cures: list[str]
) -> InputError:
    cures = [f"lower the bandwidth to {_hertz(radio.passband * rate)}"]
    if (enough := radio.rate_for(bandwidth)) >= bandwidth:
        cures.append(f"raise receiver_rate to {_rate(enough)}")
    return InputError(
        f"the {radio.label} receives {_rate(rate)} and cannot undersample ({obstacle}), so "
        f"{_hertz(bandwidth)} does not fit; {', or '.join(cures + other_cures)}"
    )


def _hertz(frequency: float) -> str:
    return format_quantity(frequency, "Hz", 4)


def _rate(rate: float) -> str:
    return format_quantity(rate, "S/s", 6)

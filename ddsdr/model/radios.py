"""What a radio can do, and how to set it for a pilot."""

from __future__ import annotations

from dataclasses import dataclass

from ddsdr.errors import InputError
from ddsdr.model.filters import Butterworth, ReceiveFilter
from ddsdr.units import format_quantity

USUAL_PASSBAND = 0.8
_FLAT_FILTER = 1.25  # an analog filter this much wider than the band is flat across it
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Radio:
    """One entry of the radios' data file; docs/reference/radios.md describes each key."""

    name: str
    label: str
    tuning: tuple[float, ...]
    rates: tuple[float, ...]
    passband: float = USUAL_PASSBAND
    filter_widths: tuple[float, ...] = ()
    filter_order: int | None = None
    undersamples: bool = False
    undersamples_from: float = 0.0
    dc_width: float = 0.0
    duplex: bool = False
    one_rate: bool = False
    sound: bool = False
    datatype: str = ""
    bits: int | None = None
    least_bytes: int | None = None
    streams_up_to: float | None = None
    buffer_samples: int | None = None
    transmit: tuple[str, ...] = ()
    record: tuple[str, ...] = ()
    record_suffix: str = ""
    driver: str = ""
    device_arguments: str = ""
    undersampling_arguments: str = ""
    note: str = ""
    sources: tuple[str, ...] = ()

    def span(self, bandwidth: float, carrier: float | None) -> float:
        """The two-sided width that the samples must carry. Sound is real, so it has a mirror image."""
        return 2 * (carrier or 0.0) + bandwidth if self.sound else bandwidth

    def rate_for(self, span: float) -> float:
        """The lowest rate whose flat part holds `span`, or else the highest."""
        return next((rate for rate in self.rates if self.passes(span, rate)), self.rates[-1])

    def passes(self, span: float, rate: float) -> bool:
        return span <= self.passband * rate * _SLACK

    def undersamples_at(self, carrier: float | None) -> bool:
        return self.undersamples and (carrier is None or carrier >= self.undersamples_from)

    def leaves_gaps(self, rate: float) -> bool:
        """Whether samples are lost between one buffer and the next."""
        return self.streams_up_to is not None and rate > self.streams_up_to * _SLACK

    def filter_for(self, bandwidth: float, rate: float) -> float:
        """The analog filter's width: flat across the band if the rate allows, else as narrow as holds it."""
        if not self.filter_widths:
            return rate
        holding = [width for width in self.filter_widths if width * _SLACK >= bandwidth]
        if not holding:
            raise InputError(
                f"the {self.label}'s widest filter is {_hertz(self.filter_widths[-1])}; "
                "lower the bandwidth to that"
            )
        clean = [width for width in holding if width <= rate * _SLACK]
        flat = [width for width in clean if width * _SLACK >= _FLAT_FILTER * bandwidth]
        return (flat or clean[-1:] or holding)[0]


@dataclass(frozen=True)
class RadioSetting:
    """A radio with its sample rate and its analog filter's two-sided width, in hertz."""

    radio: Radio
    rate: float
    filter_width: float
    undersampled: bool = False


@dataclass(frozen=True)
class Radios:
    """The two ends of a link."""

    transmitter: Radio
    receiver: Radio

    def __post_init__(self) -> None:
        if not self.transmitter.datatype:
            raise InputError(
                f"the {self.transmitter.label} cannot transmit; name both ends, such as "
                f"'radio: {{transmitter: hackrf, receiver: {self.transmitter.name}}}'"
            )
        if self.transmitter.sound != self.receiver.sound:
            raise InputError("one end is a sound card and the other a radio; name two of a kind")

    @property
    def one_device(self) -> bool:
        """Whether a single device can be both ends."""
        return self.transmitter == self.receiver and self.receiver.duplex

    def receiver_setting(
        self, bandwidth: float, carrier: float | None, rate: float, receive_filter: ReceiveFilter | None
    ) -> RadioSetting:
        """For a pilot measured at `rate`. Sound is recorded faster than that, and brought to baseband."""
        radio = self.receiver
        if radio.sound:
            rate = radio.rate_for(radio.span(bandwidth, carrier))
        width = radio.filter_for(bandwidth, rate)
        if radio.filter_widths and isinstance(receive_filter, Butterworth):
            width = min(radio.filter_widths, key=lambda each: abs(each - receive_filter.bandwidth))
        return RadioSetting(radio, rate, width, bandwidth > rate * _SLACK)

    def transmitter_setting(
        self, bandwidth: float, carrier: float | None, rate: float | None
    ) -> RadioSetting:
        """For a pilot measured at `rate`, if that is known. One device keeps to that rate where it can."""
        radio = self.transmitter
        span = radio.span(bandwidth, carrier)
        # The planner empties the edges that are not flat. Only a radio that undersamples would miss them.
        keeps_edges = radio.sound or (radio.undersamples and not radio.one_rate)
        share = radio.passband if keeps_edges else 1.0
        if rate is None or not self.one_device or span > share * rate * _SLACK:
            # With only an analog filter to remove them, the converter's images need room.
            rate = radio.rate_for(2 * radio.passband * span if radio.filter_widths else span)
        return RadioSetting(radio, rate, radio.filter_for(bandwidth, rate))


def _hertz(frequency: float) -> str:
    return format_quantity(frequency, "Hz", 6)

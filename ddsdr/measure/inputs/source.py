"""A path, an open recording or an array, as the channels that one measurement reads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import InputError, require_count, require_positive, warn
from ddsdr.io.samples.recording import Chunk, Recording, open_recording
from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.inputs.options import Setup
from ddsdr.units import format_quantity

Capture = str | os.PathLike[str] | Recording | ArrayLike
_CHUNK = 2**18
_SAME_BAND_RATIO = 1.2  # the channels of one band, such as Wi-Fi's at 5 GHz, lie closer than this
_UNWRAP_REACH = 100e6  # hertz from the pilot's carrier; further off, a wrap is no likelier than a converter


class ArrayChannel:
    """One column of an array, with as much of a `Recording` as measuring needs."""

    first_sample = 0
    carrier = None

    def __init__(self, samples: ArrayLike, sample_rate: float | None, channel: int) -> None:
        if sample_rate is None:
            raise InputError("an array does not state its sample rate; add sample_rate, in hertz")
        self.sample_rate = require_positive("sample_rate", sample_rate)
        given = np.asarray(samples)
        if given.ndim not in (1, 2) or given.dtype.kind not in "iufc":
            raise InputError(
                "the capture must be a path, a recording, or numbers of shape (samples,) or "
                f"(samples, channels), not {given.dtype} of shape {given.shape}"
            )
        if given.ndim == 2 and 0 < given.shape[0] < given.shape[1]:
            raise InputError(
                f"an array of shape {given.shape} has more channels than samples; transpose it, "
                "so that each channel is a column"
            )
        columns = given[:, None] if given.ndim == 1 else given
        if require_count("channel", channel, least=0) >= columns.shape[1]:
            raise InputError(f"there is no channel {channel} in an array of shape {given.shape}")
        self._samples = columns[:, int(channel)]
        self.length, self.datatype, self.is_complex = len(given), given.dtype.name, given.dtype.kind == "c"
        self.paths: list[Path] = []
        self.boundaries: dict[int, Gap] = {}

    def chunks(self) -> Iterator[Chunk]:
        for first in range(0, self.length, _CHUNK):
            with np.errstate(over="ignore"):  # the receiver names the sample
                samples = np.ascontiguousarray(self._samples[first : first + _CHUNK], np.complex64)
            yield Chunk(samples, first, None, None)


AnyChannel = Recording | ArrayChannel


@dataclass(frozen=True)
class Source:
    """The measured channel and perhaps a reference channel, under the name that the user gave them."""

    name: str
    measured: AnyChannel
    reference: AnyChannel | None = None

    @property
    def channels(self) -> list[AnyChannel]:
        return [self.measured] if self.reference is None else [self.measured, self.reference]

    def require_in_step(self) -> None:
        """A collection's recordings count as channels, and need not match."""
        layouts = {(each.sample_rate, each.first_sample, each.length, *_cuts(each)) for each in self.channels}
        if len(layouts) > 1:
            raise InputError(
                "the reference channel differs from the measured one in sample rate, length or segments; "
                "they must be recorded together (--duration trims both to one length)"
            )


@contextmanager
def open_channels(
    name: str, open_channel: Callable[[int], AnyChannel], channel: int, setup: Setup
) -> Iterator[Source]:
    """Open the measured channel and the setup's reference, and close what was opened here afterwards."""
    if setup.reference_channel == channel:
        raise InputError(
            f"channel {channel} is both the measured one and the reference; "
            "change --channel or --reference-channel"
        )
    if name == "-" and isinstance(setup.reference_channel, int):
        raise InputError("--reference-channel cannot read standard input; save the samples to a file")
    with ExitStack() as stack:

        def opened(index: int) -> AnyChannel:
            result = open_channel(index)
            return stack.enter_context(result) if isinstance(result, Recording) else result

        measured, reference = opened(channel), setup.reference_channel
        _match(measured, setup)
        measured = _with_carrier_checked(measured, setup)
        yield Source(name, measured, opened(reference) if isinstance(reference, int) else reference)


@contextmanager
def open_source(capture: Capture, sample_rate: float | None, channel: int, setup: Setup) -> Iterator[Source]:
    """`open_channels` for whatever Python's user gave. A recording that is open already stays open."""
    if isinstance(capture, Recording):
        if sample_rate is not None or channel or isinstance(setup.reference_channel, int):
            raise InputError(
                "an open recording is one channel at one rate: give sample_rate and channel to "
                "open_recording, and a second open recording as reference_channel"
            )
        _match(capture, setup)
        yield Source(capture.name, _with_carrier_checked(capture, setup), setup.reference_channel)
        return

    def open_channel(index: int) -> AnyChannel:
        if isinstance(capture, str | os.PathLike):
            return open_recording(
                capture, sample_rate=sample_rate, channel=index, real_channels=setup.is_sound
            )
        return ArrayChannel(capture, sample_rate, index)

    name = os.fspath(capture) if isinstance(capture, str | os.PathLike) else "the array"
    with open_channels(name, open_channel, channel, setup) as source:
        yield source


def _cuts(channel: AnyChannel) -> list[int]:
    return [part.start for part in channel.segments[1:]] if isinstance(channel, Recording) else []


def _match(channel: AnyChannel, setup: Setup) -> None:
    """Real samples suit a pilot away from 0 Hz, and complex ones a pilot at baseband."""
    setup.expect_samples(real=not channel.is_complex, sample_rate=channel.sample_rate)
    if setup.passband_at(channel.carrier) is not None:
        if channel.is_complex:
            warn(
                f"the samples are complex ({channel.datatype}) and the pilot is real passband, as sound is: "
                "only its upper side is measured, and its centre is the carrier. If a radio sent it, give "
                "that radio's --carrier"
            )
    elif not channel.is_complex and "frequency_offset" not in setup.receiver:
        cure = "a complex --datatype if the file holds I and Q"
        if isinstance(channel, ArrayChannel):
            cure = "I + 1j*Q if the array holds those"
        warn(
            f"the samples are real ({channel.datatype}) and there is no --frequency-offset: at 0 Hz the "
            "pilot overlaps its mirror image and Doppler has no sign. Give the intermediate frequency, or "
            + cure
        )


def _with_carrier_checked(channel: AnyChannel, setup: Setup) -> AnyChannel:
    """Hold the capture's carrier against the pilot's. The capture's wins, and scales every speed."""
    designed = setup.pilot.carrier
    if not (isinstance(channel, Recording) and channel.carrier and designed) or "carrier" in setup.receiver:
        return channel
    heard = setup.carrier_at(channel.carrier) or designed
    if channel.carrier_modulus:
        lost = round((designed - heard) / channel.carrier_modulus) * channel.carrier_modulus
        if lost > 0 and abs(heard + lost - designed) <= _UNWRAP_REACH:
            warn(
                f"{channel.name} gives its carrier as {_hertz(channel.carrier)}, in a field that wraps at "
                f"{format_quantity(channel.carrier_modulus, 'Hz', 4)}; it is taken as "
                f"{_hertz(channel.carrier + lost)}, which fits the pilot's. Give --carrier to set it yourself"
            )
            return channel.with_carrier_raised(lost)
    if max(heard / designed, designed / heard) > _SAME_BAND_RATIO:
        warn(
            f"the capture's carrier is {_hertz(heard)}, far from the pilot's {_hertz(designed)}. Speeds go "
            "by the capture's; if that is not the frequency on the air, as behind a converter, give --carrier"
        )
    return channel


def _hertz(frequency: float) -> str:
    return format_quantity(frequency, "Hz", 10)

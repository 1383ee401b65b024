"""Simulated samples as arrays: a whole capture, or many independent windows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import require_decibels
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.model.pilot import Pilot, received_power
from ddsdr.model.sampling import Sampling
from ddsdr.simulation.channel import Channel, Rows
from ddsdr.simulation.noise_source import noise_windows
from ddsdr.simulation.stream import Simulation

_BATCH_VALUES = 2**18


def simulate(
    pilot: Pilot,
    *,
    delay: float = 0.0,
    doppler: float = 0.0,
    snr_db: float | None = None,
    periods: float = 1,
    sample_rate: float | None = None,
    gain: complex = 1.0,
    seed: int = 0,
    clock_ppm: float = 0.0,
    doppler_rate: float = 0.0,
    dc_offset: complex = 0.0,
    invert_spectrum: bool = False,
    frequency_offset: float = 0.0,
    tones: Rows = (),
    lost: Rows = (),
    bursts: Rows = (),
    fades: Rows = (),
    echoes: Rows = (),
    bit_periods: int | None = None,
    hardware_delay: float = 0.0,
    reference_channel: bool = False,
    reference_snr_db: float | None = None,
    pilot_period: float | None = None,
    multipath: str | None = None,
    delay_spread: float | None = None,
    taps: Sequence[tuple[float, complex]] = (),
    speed: float = 0.0,
    acceleration: float = 0.0,
    carrier: float | None = None,
    propagation_speed: float | None = None,
    crystal_ppm: float = 0.0,
    phase_noise_dbc: float | None = None,
    phase_noise_corners: tuple[float, float] | None = None,
    tx_image_db: float | None = None,
    rx_image_db: float | None = None,
    amplifier_backoff_db: float | None = None,
    radio_passband: float | None = None,
    analog_bandwidth: float | None = None,
    real: bool = False,
) -> Array:
    """A complex64 capture of y(t) = gain·p(t − τ)·exp(j2πνt) + noise, and of any effects that are on.

    At a rate of B or more nothing is filtered and the noise is white. Below B, signal and noise pass the
    ideal low-pass of width B and then alias. A pilot's `receive_filter` replaces both rules.

    Args:
        pilot: what is sent.
        delay: τ in seconds at the first sample.
        doppler: ν in hertz.
        snr_db: P/(B·N0); None for no noise.
        periods: the capture's length, before any samples are lost.
        sample_rate: in hertz; default the pilot's `receiver_rate`, else 2B.
        gain: complex γ. The noise scales with it.
        seed: picks the noise, the data bits, the multipath and the phase noise.
        clock_ppm: drift of the delay alone, in microseconds per second.
        doppler_rate: drift of the Doppler shift alone, in hertz per second.
        dc_offset: complex constant added to the samples.
        invert_spectrum: mirror the pilot's spectrum, as swapping I and Q does.
        frequency_offset: where the pilot sits in the capture, in hertz.
        tones: (hertz in the capture, dB over the pilot) of each interfering tone.
        lost: (at seconds, count) of each run of samples to leave out. Times count lost samples too.
        bursts: (at seconds, seconds, dB over the noise) of each burst of added noise.
        fades: (at seconds, seconds, depth in dB) of each fade of all paths.
        echoes: (seconds, hertz, dB) of each echo, then optionally radians, m/s and m/s², all relative to
            the direct path, and the seconds at which it comes and goes.
        bit_periods: periods in each random ±1 data bit.
        hardware_delay: seconds added to every path of both channels.
        reference_channel: add a second channel, cabled to the transmitter, with only the radios' faults.
        reference_snr_db: that channel's SNR; default `snr_db`.
        pilot_period: the pilot is one pulse, sent every so many seconds. P is the pulse's power.
        multipath: "TDL-A" to "TDL-E" of 3GPP TR 38.901, in place of the direct path.
        delay_spread: that model's RMS delay spread in seconds.
        taps: (seconds after `delay`, complex gain) of each tap, in place of the direct path.
        speed: how fast the path grows, in m/s. It moves both delay and Doppler.
        acceleration: how fast that speed grows, in m/s².
        carrier: in hertz, for motion and `crystal_ppm`; default the pilot's.
        propagation_speed: in m/s; default the pilot's, else the speed of light.
        crystal_ppm: how fast the receiver's crystal runs. The delay grows, and the carrier seems lower.
        phase_noise_dbc: L(f) on the PLL's plateau, in dBc/Hz.
        phase_noise_corners: hertz below which L(f) goes as 1/f³, and above which as 1/f²; default 300, 100e3.
        tx_image_db: how far the image from the transmitter's IQ imbalance lies below the signal.
        rx_image_db: the same for the receiver.
        amplifier_backoff_db: how far the pilot's mean power lies below the amplifier's saturation.
        radio_passband: the share of the rate over which the radio's decimation filter is flat, such as 0.8.
        analog_bandwidth: two-sided width in hertz of the radio's analog low-pass, which delays the signal.
        real: float32 samples of the pilot about its carrier, as from a sound card; by default at 48 kHz.
            A real pilot with no carrier is played as it is.

    Returns:
        Shape (samples,), or (samples, 2) with a reference channel.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> iq.shape, iq.dtype.name
        ((50400,), 'complex64')
    """
    arguments = locals()
    channel = Channel(**{field.name: arguments[field.name] for field in fields(Channel)})
    simulation = Simulation(pilot, channel, periods=periods, sample_rate=sample_rate, seed=seed)
    shape = (simulation.length, 2) if reference_channel else simulation.length
    samples = np.empty(shape, np.float32 if real else np.complex64)
    done = 0
    for chunk in simulation:
        samples[done : done + len(chunk)] = chunk
        done += len(chunk)
    return samples


def draw_windows(
    pilot: Pilot,
    sampling: Sampling,
    delays: ArrayLike,
    dopplers: ArrayLike,
    snr_db: float | None,
    rng: np.random.Generator,
) -> Array:
    """Independent complex64 windows, shape (draws, length): unit gain, random phase, the true Rη."""
    delay, doppler = np.broadcast_arrays(np.atleast_1d(delays), np.atleast_1d(dopplers))
    gains = turn(rng.random(delay.size))
    if snr_db is None:
        windows = np.zeros((delay.size, sampling.length), np.complex64)
    else:
        snr = 10 ** (require_decibels("snr_db", snr_db) / 10)
        windows = noise_windows(sampling, delay.size, rng)
        windows *= np.float32(np.sqrt(received_power(pilot, sampling) / (sampling.bandwidth * snr)))
    batch = max(1, _BATCH_VALUES // (sampling.length + pilot.coefficients.size))
    for first in range(0, delay.size, batch):
        part = slice(first, first + batch)
        windows[part] += gains[part, None] * sampling.signal(pilot.coefficients, delay[part], doppler[part])
    return windows

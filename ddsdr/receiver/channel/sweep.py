"""The channel from one long sweep that was played once, by deconvolution.

    h = IFFT(Y·conj(S) / (|S|² + ε))

Y and S are the spectra of the capture and of the sweep, padded so that nothing wraps round. Any law of the
sweep will do. A loudspeaker's harmonics compress to responses of their own, which a logarithmic sweep puts
ahead of the true one, so the response is cut off shortly before its peak (Farina, Simultaneous measurement of
impulse response and distortion with a swept-sine technique, 2000). One sweep shows no Doppler shift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import analyze, harmonic_numbers, ramp, turn
from ddsdr.model.pilot import Pilot
from ddsdr.receiver.channel.estimate import ChannelEstimate, Noise
from ddsdr.receiver.channel.gram import Gram
from ddsdr.receiver.channel.path_model import fit_paths
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.fit.likelihood import Likelihood, ReceivedSampling
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.probabilities import llr
from ddsdr.receiver.rows import ROW

_SHORTEST_SECONDS = 0.2  # a shorter pilot that comes once is a burst
_MOST_SAMPLES, _WAIT_SECONDS = 2**23, 30.0  # of the capture, and of the silence before the sweep
_RIDGE = 1e-3  # ε, over the sweep's median power in its band
# In lengths of the sweep. The second harmonic of a sweep over 20 octaves comes 0.05 early.
_BEFORE, _LEAST_AFTER = 0.03, 0.05
_LEAST_OVERLAP = 0.01  # of the energy: a repetition with less of itself in the capture cannot be seen


@dataclass(frozen=True, eq=False)
class SweepResponse:
    """`taps` are the impulse response at the capture's rate and at baseband, about the tap `peak`.

    Attributes:
        first: the delay of the first tap, in samples from the file's start.
        noise: the variance of one tap.
        snr: the power of the sweep at unit gain, over the noise in its band.
        threshold: the E/N0 that the peak had to reach.
    """

    config: ReceiverConfig
    taps: Array
    first: int
    peak: int
    noise: float
    snr: float
    threshold: float

    @property
    def en0(self) -> float:
        return float(abs(self.taps[self.peak]) ** 2 / self.noise)

    def estimate(self, most_cells: float = math.inf) -> tuple[ChannelEstimate, Array]:
        """Of the response's first cells, as a flat pilot would show it; and its strongest path's row.

        The row has no errors yet. A quarter of the estimate's period lies before that path.
        """
        config, rate = self.config, self.config.sample_rate
        width = config.noise_bandwidth or config.sampling.bandwidth
        after = int(min(self.taps.size - self.peak, most_cells * rate / width))
        period, before = math.ceil(after * 4 / 3), min(self.peak, after // 3)
        size = int(width * period / rate - 1) | 1
        taps = self.taps[self.peak - before : self.peak + after]
        gains = analyze(taps, period, size) * turn(before / period * harmonic_numbers(size))
        noise = self.noise * rate / width * taps.size * size  # of `size` samples, whose transform they are
        whole = _flat_estimate(gains, period / rate, noise)
        strongest = fit_paths(whole, np.zeros((1, 1)), None)
        lag, gain = float(strongest.delays[0]), complex(strongest.gains[0])
        row = np.zeros(1, ROW)
        row["locked"], row["sample"], row["delay_s"] = 1, self.first, (self.first + self.peak) / rate + lag
        row["time_s"] = row["delay_s"] + config.waveform.period / 2
        row["gain_db"], row["phase_rad"] = 20 * math.log10(abs(gain)), np.angle(gain)
        row["snr_db"] = row["gain_db"] + 10 * math.log10(self.snr)
        row["doppler_hz"] = row["doppler_std_hz"] = row["phase_cycles"] = np.nan
        return whole.relative_to(lag, gain), row


def sweep_length(config: ReceiverConfig) -> int:
    """The capture's samples in which to look for a sweep that was played once; 0 if the pilot is none."""
    waveform, rate = config.waveform, config.sample_rate
    is_other = waveform.is_burst or waveform.period > waveform.given.period or config.remove_clutter
    if is_other or config.undersampled or not _SHORTEST_SECONDS <= waveform.period < _MOST_SAMPLES / rate:
        return 0
    return min(round((_WAIT_SECONDS + 2 * waveform.period) * rate), _MOST_SAMPLES)


def find_sweep(config: ReceiverConfig, block: Block) -> SweepResponse | None:
    """In the capture's own samples. None unless they hold the whole pilot once, and clearly no more often."""
    rate, sent = config.sample_rate, config.pilot.samples(config.sample_rate)
    heard = block.samples * ramp(-config.frequency_offset / rate, block.samples.size, block.first)
    heard = heard.conj() if config.invert_spectrum else heard
    if heard.size <= sent.size or not heard.any():
        return None
    size = fft.next_fast_len(heard.size + sent.size)
    in_band = np.abs(fft.fftfreq(size, 1 / rate)) <= config.sampling.bandwidth / 2
    spectrum, own = fft.fft(heard, size) * in_band, fft.fft(sent, size) * in_band
    power = np.abs(own) ** 2
    inverse = own.conj() / (power + _RIDGE * np.median(power[in_band]) + 1e-12 * power.max())
    response = fft.ifft(spectrum * inverse)
    peak, spare = int(np.argmax(np.abs(response))), heard.size - sent.size
    if peak > spare:
        return None
    before = round(_BEFORE * sent.size)
    lags = np.arange(peak - before, peak + round(np.clip(spare - peak, _LEAST_AFTER * sent.size, sent.size)))
    gated = np.zeros(size, complex)
    gated[lags] = response[lags]
    fitted = fft.ifft(fft.fft(gated) * own)[: heard.size]
    left = fft.ifft(spectrum)[: heard.size] - fitted
    if not _comes_once(fitted, left, sent.size):
        return None
    # What the gated response leaves is noise and distortion. The gate holds its share of both.
    density = np.abs(fft.fft(left, size)) ** 2 / max(heard.size - lags.size, 1)
    noise = max(float(np.mean(density * np.abs(inverse) ** 2)), 1e-12 * abs(response[peak]) ** 2)
    snr = config.pilot.power / max(float(np.mean(density * in_band)), 1e-300)
    threshold = llr(config.pfa / heard.size)
    found = SweepResponse(config, response[lags], block.first + peak - before, before, noise, snr, threshold)
    return found if found.en0 > threshold else None


def _comes_once(fitted: Array, left: Array, length: int) -> bool:
    """Whether what is `left` holds no further sweep, although a next period would show."""
    running = np.r_[0.0, np.cumsum(np.abs(fitted) ** 2)]
    size = fft.next_fast_len(2 * fitted.size)
    matches = fft.ifft(fft.fft(left, size) * fft.fft(fitted, size).conj())

    def overlap(shifts: Array) -> Array:
        """The energy that the sweep has inside the capture, if it comes so much later."""
        ends = np.clip([-shifts, fitted.size - shifts], 0, fitted.size)
        return np.asarray(running[ends[1]] - running[ends[0]])

    shifts = np.r_[-fitted.size : -length // 2, length // 2 : fitted.size]
    shifts = shifts[overlap(shifts) > _LEAST_OVERLAP * running[-1]]
    would_show = overlap(np.array([-length, length])).max() > _LEAST_OVERLAP * running[-1]
    return bool(would_show and (np.abs(matches[shifts]) < 0.5 * overlap(shifts)).all())


def _flat_estimate(gains: Array, period: float, noise: float) -> ChannelEstimate:
    """That of one period of unit harmonics through these gains, sampled at their bandwidth."""
    size, width = gains.size, gains.size / period
    pilot = Pilot(np.ones(size), period, width)
    return ChannelEstimate(
        replica=Replica(Likelihood(pilot, ReceivedSampling(period, width, width))),
        doppler=0.0,
        pilot=pilot.coefficients,
        gram=Gram(size * np.eye(1, 2 * size, dtype=complex)[0]),
        fitted=gains,
        residual_lines=np.zeros(3 * size, complex),
        residual_energy=0.0,
        count=size,
        freedom=size,
        gate=size,
        given_noise=Noise(True, noise, size, noise * math.sqrt(size)),
    )

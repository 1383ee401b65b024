"""The clutter canceller: an MTI filter that takes away what stands still.

    out[m, n] = y[m, n] − Σ_i w_i·y[m + i, n]

m counts periods and n the samples in one, and w is a Hann window over a frame that slides along the stream.
That is a notch at 0 Hz in slow time (Richards, Fundamentals of Radar Signal Processing).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer

NOTCH = 2.0  # over the frame's length: the Doppler shift from which a target passes whole
_HOPS = 4  # in a frame
_WANDERS = 10.0  # times the rest in one dimension: the clutter's gain or delay is then fitted in each repeat
_ONE_AXIS, _SWING_MEMORY = 0.7, 0.75
_STILL_SHARE = 0.5  # of the power: clutter this strong cannot be a target
_SILENT, _BLOCK = 0.1, 16  # so many independent samples with under this share of the clutter are a dropout
_REPEATS = 0.8  # the correlation of one repeat with the next, if the link is strong
_FRAME_SECONDS, _FRAME_WINDOWS, _FRAME_SAMPLES = 0.25, 8, 2**23


def frame_seconds(config: ReceiverConfig) -> float:
    """The time over which what stands still is averaged."""
    rate = config.sampling.rate
    wanted = max(_FRAME_SECONDS, _FRAME_WINDOWS * config.sampling.duration)
    return max(min(wanted, _FRAME_SAMPLES / rate), 2 * _FRAME_WINDOWS * config.repeat / rate)


class ClutterCanceller:
    """Output lags by half a frame. A *repeat* is the fewest periods that are a whole number of samples."""

    def __init__(self, config: ReceiverConfig, first: int, say: Callable[[str], None]) -> None:
        self._repeat, self._say = config.repeat, say
        self._hop = math.ceil(frame_seconds(config) * config.sampling.rate / self._repeat / _HOPS)  # repeats
        self._aliased = config.sampling.bandwidth > config.sampling.rate
        oversampled = max(config.sampling.rate / config.sampling.bandwidth, 1.0)
        self._block = min(round(_BLOCK * oversampled), self._repeat)
        self._buffer = SampleBuffer(first)
        self._frame = self._done = first  # where the next frame starts, and the first sample not given out
        self._mean: Array | None = None
        self._swing = np.zeros((2, 1), complex)  # running sums of the wander's |fit|² and fit²

    def push(self, samples: Array, last: bool) -> list[Array]:
        """The samples that are ready, in pieces."""
        buffer, pieces, hop = self._buffer, [], self._hop * self._repeat
        buffer.append(samples)
        while buffer.end >= self._frame + _HOPS * hop:
            mean = self._mean_of(buffer.take(self._frame, _HOPS * hop))
            middle = self._frame + _HOPS // 2 * hop
            pieces.append(self._less(middle, mean if self._mean is None else self._mean, mean))
            self._frame, self._mean = self._frame + hop, mean
        if last and buffer.end > self._done:
            mean = (
                self._mean if self._mean is not None else self._mean_of(buffer.take(self._done, _HOPS * hop))
            )
            pieces.append(self._less(buffer.end, mean, mean))
        buffer.forget_before(min(self._frame, self._done))
        return pieces

    def _mean_of(self, samples: Array) -> Array:
        count = samples.size // self._repeat
        if count < 2:
            return np.zeros(self._repeat, np.complex64)
        repeats = samples[: count * self._repeat].reshape(count, -1)
        # A Hann window, so that a slow target leaves no ghost that stands still.
        weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
        rough = repeats[count // 2]  # sums of differences keep single precision's digits for the targets
        mean = rough + (
            (weights / weights.sum()).astype(np.float32) @ (repeats - rough).view(np.float32)
        ).view(np.complex64)
        if (silent := self._silent(repeats, mean)) is not None:
            shares = weights[:, None] * ~silent
            mean = ((shares * repeats).sum(axis=0) / (shares.sum(axis=0) + 1e-30)).astype(np.complex64)
        if self._mean is None:
            power, next_one = np.vdot(rough, rough).real, repeats[count // 2 - 1]
            if abs(np.vdot(rough, next_one)) > _REPEATS * power > np.vdot(mean, mean).real / 0.1:
                self._say(messages.NOTHING_STILL)
        return np.asarray(mean)

    def _less(self, end: int, early: Array, late: Array) -> Array:
        """The samples up to `end`, less a mean that moves from `early` to `late`."""
        samples = self._buffer.take(self._done, end - self._done)
        self._done, count = end, -(-samples.size // self._repeat)
        spare = count * self._repeat - samples.size
        left = np.concatenate([samples, late[self._repeat - spare :]]).reshape(count, -1)
        silent = self._silent(left, late)
        left -= early
        if late is not early:
            left -= np.outer((np.arange(count, dtype=np.float32) + 0.5) / count, late - early)
        if silent is not None:
            left[silent] = 0
        self._follow_wander(left, late)
        if silent is not None:
            left[silent] = 0
        return left.ravel()[: samples.size]

    def _silent(self, repeats: Array, mean: Array) -> Array | None:
        """Where the transmitter dropped out, so that less the mean is a false echo; None if nowhere."""
        blocks = self._repeat // self._block

        def energies(values: Array) -> Array:
            parts = values.view(np.float32)[:, : 2 * blocks * self._block].reshape(len(values), blocks, -1)
            return np.asarray(np.einsum("rbn,rbn->rb", parts, parts))

        silent = (energies(repeats) < _SILENT * energies(mean[None])).ravel()
        if not silent.any():
            return None
        wider = (np.convolve(silent, np.ones(3))[1:-1] > 0).reshape(-1, blocks)  # it ends inside a block
        return np.asarray(wider[:, np.minimum(np.arange(self._repeat) // self._block, blocks - 1)])

    def _follow_wander(self, left: Array, mean: Array) -> None:
        """Oscillators move the clutter as a whole. Fitting that also takes a little of a target."""
        rest = float(np.vdot(left, left).real) / len(left)
        if np.vdot(mean, mean).real * (1 - _STILL_SHARE) <= _STILL_SHARE * rest:
            return
        orders = np.arange(1 if self._aliased else 3)[:, None]
        shapes = np.linalg.qr(fft.ifft(fft.fft(mean) * fft.fftfreq(mean.size) ** orders).T)[0].astype(
            np.complex64
        )
        fits = left @ shapes.conj()
        energies = np.mean(np.abs(fits) ** 2, axis=0)
        # Wander swings along one axis, where a target beside the clutter goes round.
        moments = np.array([energies, np.mean(fits**2, axis=0)])
        self._swing = _SWING_MEMORY * self._swing + moments
        if (
            energies.max() > _WANDERS * (rest - energies.sum()) / mean.size
            and energies.sum() > 0.2 * rest
            and np.abs(self._swing[1]).sum() > _ONE_AXIS * self._swing[0].real.sum()
        ):
            left -= fits @ shapes.T

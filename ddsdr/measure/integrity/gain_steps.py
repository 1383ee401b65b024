"""A step of phase at a step of gain: a receiver's gain control, which would pass for motion.

Fading also moves gain and phase together, but smoothly, and it leaves the noise as it is. So the gain must be
level on both sides of its step, and the noise must step with it. Where the converter sets the noise it does
not, and then the step must come twice, within one row, and leave the delay alone.

Each step is judged against the scatter beside it, which holds whatever noise, oscillators and motion do.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtrit

from ddsdr.measure.integrity.block import Block
from ddsdr.measure.trajectory.continuity import HARMLESS_WANDER
from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.probabilities import JUMP_SIGMAS, LIKELY_SIGMAS, SURE_SIGMAS
from ddsdr.units import format_quantity

_SIDE = 6  # means on each side of a step
_ROWS_IN_A_MEAN = (1, 4, 16)  # longer means find the step in a weaker signal
_REACH = _SIDE * max(_ROWS_IN_A_MEAN)
_MOST_MISSING = 8  # windows at the step, which may cost the lock
_LEAST_GAIN_STEP_DB = 0.4  # the finest attenuators have steps of half a decibel
_LEAST_PHASE_STEP = 2 / 360  # in cycles; less passes for under a millimetre at 2.4 GHz
_NOISE_SHARE = 0.5  # of the gain's step. The noise figure changes too
# That a smooth phase seems to step. Its scatter comes from few means, so this is Student's t.
_PHASE_SIGMAS = -float(stdtrit(2 * _SIDE - 4, 1e-4 / 2))

_TIME, _GAIN, _NOISE, _DELAY, _PHASE, _DOPPLER = range(6)


class GainSteps:
    """The phase is the reported one, so a step that a reference takes off draws no warning.

    Args:
        in_reference: watch the gain of the reference channel, and not that of the measured one.
    """

    def __init__(self, sampling: Sampling, *, in_reference: bool = False) -> None:
        self._window, self._harmless = sampling.duration, HARMLESS_WANDER / sampling.bandwidth
        self._in_reference = in_reference
        self._tail = np.zeros((6, 0))
        self._suspected_at: float | None = None  # the time of a step that the noise did not follow

    def check(self, block: Block) -> str | None:
        known = self._tail.shape[1]
        series = np.hstack([self._tail, self._series(block)])
        self._tail = series[:, :0] if block.is_last else series[:, -2 * _REACH :].copy()
        for rows in _ROWS_IN_A_MEAN:
            reach = _SIDE * rows
            for middle in _gain_steps(series[_GAIN], rows, max(reach, known - reach)):
                if message := self._judge(series[:, middle - reach : middle + reach + 1], rows):
                    return message
        return None

    def _series(self, block: Block) -> Array:
        reported, chosen = block.reported, block.tracked & (block.reported["locked"] == 1)
        own = block.reference if self._in_reference and block.reference is not None else block.measured
        levels = own["gain_db"], own["gain_db"] - own["snr_db"]
        phase = reported["phase_rad"] / (2 * np.pi)
        series = np.array([reported["time_s"], *levels, reported["delay_s"], phase, reported["doppler_hz"]])
        return np.asarray(series[:, chosen & np.isfinite(series).all(axis=0)])

    def _judge(self, series: Array, rows: int) -> str | None:
        """The middle row is left out, because the step lies in it."""
        middle = series.shape[1] // 2
        time, seconds = series[_TIME, middle], series[_TIME, middle + 1] - series[_TIME, middle - 1]
        if seconds > (2 + _MOST_MISSING) * self._window:
            return None
        series = np.delete(series, middle, axis=1)
        series[_PHASE] = _unwrapped(series)
        means = series.reshape(len(series), 2 * _SIDE, rows).mean(axis=2)
        phase, phase_std = _step_in_a_trend(means[_TIME], means[_PHASE])
        if abs(math.remainder(phase, 0.5)) < max(_PHASE_SIGMAS * phase_std, _LEAST_PHASE_STEP):
            return None
        (gain, noise), (gain_scatter, noise_scatter) = _level_steps(means[[_GAIN, _NOISE]])
        noise_std = noise_scatter * math.sqrt(2 / _SIDE)
        if noise * np.sign(gain) > max(_NOISE_SHARE * abs(gain), SURE_SIGMAS * noise_std):
            return self._message(time, gain, "the receiver's gain control")
        delay, delay_std = _step_in_a_trend(means[_TIME], means[_DELAY])
        is_sudden = rows == 1 and abs(gain) > JUMP_SIGMAS * gain_scatter
        if not is_sudden or abs(delay) > LIKELY_SIGMAS * delay_std + self._harmless:
            return None
        if self._suspected_at is not None and series[_TIME, 0] > self._suspected_at:
            return self._message(time, gain, "a gain control in the receiver or the transmitter")
        self._suspected_at = time
        return None

    def _message(self, time: float, gain: float, cause: str) -> str:
        whose = "the reference channel's gain" if self._in_reference else "the gain"
        return (
            f"{whose} steps by {gain:+.1f} dB at {format_quantity(time, 's')}, and the phase steps with it. "
            f"That is {cause} and no motion, but it shows in Doppler, speed and displacement. Turn the "
            "automatic gain control off, and set one gain for the whole capture"
        )


def _gain_steps(gains: Array, rows: int, first: int) -> list[int]:
    """The rows from `first` on that have a level gain on each side, and another on one than on the other."""
    reach, sums = _SIDE * rows, np.r_[0, np.cumsum(gains)]
    middles = np.arange(first, len(gains) - reach)
    rises = (sums[middles + reach + 1] - sums[middles + 1] - sums[middles] + sums[middles - reach]) / reach
    middles = middles[np.abs(rises) >= _LEAST_GAIN_STEP_DB]
    starts = middles[:, None] + np.r_[-reach:0:rows, 1 : reach + 1 : rows]
    steps, scatters = _level_steps((sums[starts + rows] - sums[starts]) / rows)
    clear = np.abs(steps) > SURE_SIGMAS * scatters
    # Rows beside a step pass too. The one that leaves the least scatter holds it.
    runs = np.split(np.flatnonzero(clear), np.flatnonzero(np.diff(middles[clear]) > 1) + 1)
    return [int(middles[run[scatters[run].argmin()]]) for run in runs if len(run)]


def _level_steps(means: Array) -> tuple[Array, Array]:
    """For each row of means: the step from one half to the other, and the scatter within the halves."""
    halves = means.reshape(len(means), 2, _SIDE)
    return np.diff(halves.mean(axis=2))[:, 0], np.sqrt(halves.var(axis=2, ddof=1).mean(axis=1))


def _unwrapped(series: Array) -> Array:
    """The phase in cycles, carried from row to row by the Doppler shift. Half a cycle may be a data bit."""
    expected = np.diff(series[_TIME]) * (series[_DOPPLER, 1:] + series[_DOPPLER, :-1]) / 2
    return np.r_[0, np.cumsum(expected + wrap(np.diff(series[_PHASE]) - expected, 0.5))]


def _step_in_a_trend(times: Array, values: Array) -> tuple[float, float]:
    """The step between the two halves, beyond a steady acceleration, and its standard deviation.

    It is taken from the rates between neighbours, which are independent if the values walk at random.
    """
    spans, at = np.diff(times), _SIDE - 1
    middles, rates = times[:-1] + spans / 2, np.diff(values) / spans
    beside, trajectory = np.arange(len(rates)) != at, Trajectory()
    trajectory.add(middles[beside], rates[beside], np.ones(len(rates) - 1))
    line = trajectory.line()
    excess = (rates - line.mean - line.slope * (middles - middles[beside].mean())) * spans
    scatter = math.sqrt(excess[beside] @ excess[beside] / (len(rates) - 3))
    longer = spans[at] / spans[beside].mean()
    return float(excess[at]), scatter * math.sqrt(longer + longer**2 / (len(rates) - 1))

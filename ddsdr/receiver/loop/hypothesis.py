"""The hypothesis of what is in the samples: the pilot's paths and their motion, data bits, DC and noise.

    y_n = b_n·Σ_p a_p·s(n − τ_p(n))·exp(j2π·φ_p(n)) + DC + noise

s is the replica and b_n = ±1 a data bit. Times and delays are in samples at the receiver's rate, phases in
cycles, and frequencies in cycles per sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddsdr.receiver import empirical
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.loop.state import FILTER, PATH, STATUS, LoopConfig, LoopState

LEAST_SLICE_SAMPLES = 24  # to tell a slice's noise
_LONGEST_SLICE = 2**21  # samples
_FIRST_DOPPLER_RATE = 1e-3  # its standard deviation before anything is known, in cycles per slice²
_FIRST_ACCELERATION = 1e-5  # the same for the delay, in cells per slice²
_MOTION = ("drift", "drift_variance", "frequency", "frequency_variance", "doppler_rate")


class PathState(NamedTuple):
    """One path's track state at the sample `time`.

    Attributes:
        drift: the delay's change in each sample.
        power: |gain|².
        scatter: the mean square of the phase's innovations.
        hidden: it is fitted away, and gives no rows.
    """

    time: float
    delay: float
    delay_variance: float
    drift: float
    drift_variance: float
    frequency: float
    frequency_variance: float
    power: float
    doppler_rate: float = 0.0
    scatter: float = 0.0
    hidden: bool = False

    def delay_at(self, time: float) -> float:
        return self.delay + self.drift * (time - self.time)

    def echo(self, lag: float, power: float, hidden: bool = True) -> PathState:
        """A path that moves with this one, `lag` samples later and with this relative power."""
        variance = self.delay_variance / min(power, 1.0)
        return self._replace(
            delay=self.delay + lag, delay_variance=variance, power=self.power * power, hidden=hidden
        )


class Cluster(NamedTuple):
    """The first `size` paths lie so close together that each shows its own motion poorly.

    They start with the `motion` that they showed as one path, and need slices of `slice_periods`.
    """

    motion: PathState
    size: int
    slice_periods: int


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Path 0 is the strongest. It frames the slices, and the lock detector watches it.

    Attributes:
        noise: the residual's power.
        dc: None if it is not fitted.
    """

    config: ReceiverConfig
    replica: Replica
    paths: tuple[PathState, ...]
    noise: float
    dc: complex | None
    has_bits: bool = False
    cluster: Cluster | None = None

    @property
    def strongest(self) -> PathState:
        return self.paths[0]

    @property
    def rate(self) -> float:
        return self.config.sampling.rate

    @property
    def period(self) -> float:
        """In samples."""
        return self.config.sampling.samples_per_period

    @property
    def gate(self) -> float:
        """The samples of each period that the pilot fills."""
        waveform = self.config.waveform
        return waveform.gate * self.rate if waveform.is_pulsed else self.period

    @property
    def doppler(self) -> float:
        """The strongest path's, in hertz."""
        return self.strongest.frequency * self.rate

    @property
    def reported(self) -> list[int]:
        """The paths that give rows, in the order of their numbers."""
        shown = [index for index, path in enumerate(self.paths) if not path.hidden]
        return sorted(shown, key=lambda index: self.paths[index].delay) if self.config.first_path else shown

    @property
    def snr(self) -> float:
        """The strongest path's power over that of all else, while it is on."""
        return self.period_en0(self.strongest.power) / self.gate

    @property
    def window_en0(self) -> float:
        """The strongest path's energy in one window, over the residual's density."""
        return self.period_en0(self.strongest.power) * self.config.sampling.periods

    def period_en0(self, power: float) -> float:
        """One period's energy over the residual's density, for a path of this |gain|²."""
        harmonics, cycle = self.replica.template, self.replica.form.sampling.samples_per_period
        energy = power * cycle * float(np.vdot(harmonics, harmonics).real)
        return energy / (self.noise * self.replica.colours[0])

    def slice_periods(self) -> int:
        """The fewest periods that a slice needs, for its weakest path."""
        en0 = self.period_en0(min(path.power for path in self.paths))
        by_noise = math.ceil(min(empirical.SLICE_EN0 / max(en0, 1e-9), _LONGEST_SLICE / self.period))
        if self.config.waveform.is_pulsed and en0 > empirical.SINGLE_PULSE_EN0:
            by_noise = 1
        by_cluster = 1 if self.cluster is None else self.cluster.slice_periods
        return max(by_noise, by_cluster, math.ceil(LEAST_SLICE_SAMPLES / self.gate))

    def periods_at(self, sample: float) -> float:
        """The strongest path's count of periods at this sample."""
        return (
            sample - self.strongest.delay_at(sample) - self.config.waveform.onset * self.rate
        ) / self.period

    def cells_apart(self, one: PathState, other: PathState, window: float) -> float:
        """In delay or in Doppler, whichever resolves them better in `window` samples."""
        lag = wrap(one.delay_at(other.time) - other.delay, self.period)
        in_delay = abs(float(lag)) * self.replica.form.width / self.rate
        return max(in_delay, abs(one.frequency - other.frequency) * window)

    def in_step(self) -> Hypothesis:
        """With a cluster's common motion given to each of its paths."""
        if self.cluster is None:
            return self
        motion, count = {name: getattr(self.cluster.motion, name) for name in _MOTION}, self.cluster.size
        return replace(
            self, paths=(*(path._replace(**motion) for path in self.paths[:count]), *self.paths[count:])
        )

    def loop(
        self, origin: int, window_periods: int, slice_periods: int, piece_periods: int = 1
    ) -> LoopConfig:
        return LoopConfig(
            table=self.replica.table,
            period=self.period,
            onset=self.config.waveform.onset * self.rate,
            gate=self.gate,
            cycle=self.replica.form.sampling.samples_per_period,
            cell=self.replica.cell * self.rate,
            colour=self.replica.colours[0],
            delay_colour=self.replica.colours[1],
            dc_frequency=(self.config.dc_frequency or 0.0) / self.rate,
            fit_dc=int(self.dc is not None),
            origin=origin,
            window_periods=window_periods,
            slice_periods=min(slice_periods, window_periods),
            piece_periods=piece_periods,
            stop=origin + window_periods,
            low=0,
            high=0,
            partial=False,
            hold_until=0,
            longest_pause=0,
        )

    def state(self, loop: LoopConfig, time: float) -> LoopState:
        """The Kalman filters at sample `time`, with nothing known yet of the phases."""
        count, length = len(self.paths), loop.slice_periods * loop.period
        state = LoopState(
            np.zeros(count, FILTER), np.zeros(count, FILTER), np.zeros(count, PATH), np.zeros(1, STATUS)
        )
        state.status[0] = loop.origin, self.noise, 0.0, self.dc or 0.0, 0, time
        for path, delay, carrier, memory in zip(self.in_step().paths, *state[:3], strict=True):
            ahead = time - path.time
            delay["time"], delay["value"], delay["rate"] = time, path.delay_at(time), path.drift
            delay["p00"] = path.delay_variance + path.drift_variance * ahead**2
            delay["p01"], delay["p11"] = path.drift_variance * ahead, path.drift_variance
            delay["p22"] = (_FIRST_ACCELERATION * loop.cell / length**2) ** 2
            carrier["time"], carrier["rate"] = time, path.frequency + path.doppler_rate * ahead
            carrier["acceleration"] = path.doppler_rate
            carrier["p00"], carrier["p11"] = 1.0, path.frequency_variance
            carrier["p22"] = (_FIRST_DOPPLER_RATE / length**2) ** 2
            memory["power"], memory["scatter"], memory["sign"], memory["idle"] = (
                path.power,
                path.scatter,
                1,
                1,
            )
        return state

    def at(self, state: LoopState) -> Hypothesis:
        """With the track states that the filters have now."""
        paths = tuple(
            PathState(
                time=float(delay["time"]),
                delay=float(delay["value"]),
                delay_variance=float(delay["p00"]),
                drift=float(delay["rate"]),
                drift_variance=float(delay["p11"]),
                frequency=float(carrier["rate"]),
                frequency_variance=float(carrier["p11"]),
                power=max(float(memory["power"]), 1e-100),
                doppler_rate=float(carrier["acceleration"]),
                scatter=float(memory["scatter"]),
                hidden=path.hidden,
            )
            for delay, carrier, memory, path in zip(*state[:3], self.paths, strict=True)
        )
        return replace(self, paths=paths)

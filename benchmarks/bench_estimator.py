"""The estimator's speed: aligned, following, behind the front end, and on long pilots."""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import optimize

import ddsdr
from benchmarks.harness import Result, best_time

SCENARIOS = Path(__file__).parents[1] / "docs" / "scenarios"
PERIODS = 1_000_000
CHUNK = 2**18


def minimize_each(windows: np.ndarray, pilot: ddsdr.Pilot, method: str | None = None) -> np.ndarray:
    """The same estimator written plainly, with its matrices made once."""
    length = windows.shape[1]
    times = np.arange(length) * pilot.period / length
    waves = np.exp(2j * np.pi * np.outer(times, pilot.frequencies)) * pilot.coefficients
    by_delay = -2j * np.pi * pilot.frequencies * pilot.prior.delay_std
    by_doppler = 2j * np.pi * times * pilot.prior.doppler_std

    def cost(point: np.ndarray, window: np.ndarray, energy: float) -> float:
        v = waves @ np.exp(by_delay * point[0]) * np.exp(by_doppler * point[1])
        return (length - 2) * math.log(
            energy - abs(np.vdot(v, window)) ** 2 / np.vdot(v, v).real
        ) + point @ point / 2

    found = [
        optimize.minimize(cost, np.zeros(2), (y, np.vdot(y, y).real), method).x
        for y in windows.astype(complex)
    ]
    return np.array(found) * (pilot.prior.delay_std, pilot.prior.doppler_std)


def stream(samples: np.ndarray, pilot: ddsdr.Pilot, rate: float, **options: bool) -> None:
    receiver = ddsdr.Receiver(pilot, rate, **options)
    locked = sum(
        int(receiver.push(samples[n : n + CHUNK])["locked"].sum()) for n in range(0, samples.size, CHUNK)
    )
    locked += int(receiver.finish()["locked"].sum())
    assert locked >= 0.9 * (samples.size / rate / pilot.period - 1)


def aligned(pilot: ddsdr.Pilot) -> list[Result]:
    samples = ddsdr.simulate(pilot, delay=7.3e-9, doppler=-3.1e3, snr_db=25, periods=PERIODS)
    windows = samples[: 300 * 50].reshape(300, 50)
    rows = ddsdr.estimate(windows.ravel(), pilot, 5e6, aligned=True)
    assert np.abs((minimize_each(windows, pilot)[:, 0] - rows["delay_s"]) / rows["delay_std_s"]).max() < 0.01
    slow = len(windows) / best_time(lambda: minimize_each(windows, pilot))
    # The default, BFGS, spends most of its calls on a tolerance that finite differences cannot reach.
    tuned = len(windows) / best_time(lambda: minimize_each(windows, pilot, "L-BFGS-B"))
    fast = PERIODS / best_time(lambda: ddsdr.estimate(samples, pilot, 5e6, aligned=True))
    with tempfile.TemporaryDirectory() as folder:
        capture = ddsdr.write_recording(Path(folder, "capture"), samples, 5e6)
        sent = ddsdr.write_pilot(Path(folder, "pilot"), pilot)
        command = [sys.executable, "-m", "ddsdr", "estimate", capture, "--pilot", sent, "--aligned"]
        command += ["-o", Path(folder, "rows.npy")]
        whole = PERIODS / best_time(lambda: subprocess.run(command, check=True, capture_output=True))
    baseline = f"`scipy.optimize.minimize` on each period: {slow:,.0f}/s; with L-BFGS-B {tuned:,.0f}/s"
    return [
        Result(
            work,
            baseline,
            f"{rate / slow:,.0f} times ({rate:,.0f}/s); {rate / tuned:,.0f} times L-BFGS-B",
            f"{target:,} times",
            rate / slow >= target,
        )
        for work, rate, target in (
            ("aligned ML-MAP, the paper's setting, in memory", fast, 5000),
            ("the whole `estimate --aligned` command, a million periods to .npy", whole, 1000),
        )
    ]


def real_time(work: str, pilot: ddsdr.Pilot, rate: float, target: int) -> Result:
    samples = ddsdr.simulate(
        pilot,
        delay=3.21e-6,
        doppler=4.2e3,
        snr_db=10,
        periods=2 / pilot.period,
        sample_rate=rate,
        clock_ppm=20,
    )
    speed = 2 / best_time(lambda: stream(samples, pilot, rate))
    return Result(work, "real time", f"{speed:.1f} times", f"at least {target}", speed >= target)


def long_pilots() -> Result:
    def cost(length: int) -> float:
        phases = np.random.default_rng(length).random(length - 1)
        pilot = ddsdr.Pilot(
            np.exp(2j * np.pi * phases), length / 5e6, 5e6, 5e6, ddsdr.Prior(None, 0.05 * 5e6 / length)
        )
        samples = ddsdr.simulate(
            pilot, delay=0.37 * pilot.period, doppler=0.02 / pilot.period, snr_db=0, periods=40
        )
        return best_time(lambda: stream(samples, pilot, 5e6), 2) / (length * math.log(length))

    growth = cost(100_000) / cost(10_000)
    work = "acquire and follow 40 periods of 100,000 samples, time over N log N"
    return Result(work, "the same at 10,000", f"{growth:.2f} times", "at most 1.5", growth <= 1.5)


def measure() -> list[Result]:
    paper, transmittable = (
        ddsdr.design_pilot(ddsdr.load_scenario(SCENARIOS / f"{name}.yaml"))
        for name in ("paper", "transmittable")
    )
    return [
        *aligned(paper),
        real_time("acquire, then follow, at 5 MS/s with N = 50, offline", transmittable, 5e6, 2),
        real_time("band-limit, decimate, acquire and follow from 20 MS/s", transmittable, 20e6, 1),
        long_pilots(),
    ]

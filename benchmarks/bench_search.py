"""The blind search against an FFT bank, and the delay-Doppler map against pyapril."""

from __future__ import annotations

import numpy as np
from scipy import fft

import ddsdr
from benchmarks.harness import Result, best_time
from ddsdr.receiver.config import configure
from ddsdr.receiver.detection.detector import Detector

RATE, PERIODS, SPAN, PFA = 4e6, 10, 7e3, 1e-3
DRAWS, WEAK_DB_HZ = 500, 33.5


class FftBank:
    """The textbook search on ddsdr's own grid, with mixers and replica made beforehand, on all cores."""

    def __init__(self, pilot: ddsdr.Pilot, dopplers: np.ndarray, cells: int) -> None:
        times = np.arange(round(PERIODS * pilot.period * RATE)) / RATE
        self.mixers = np.exp(-2j * np.pi * np.outer(dopplers, times)).astype(np.complex64)
        self.bins = np.round(pilot.frequencies * pilot.period).astype(int)
        self.replica = pilot.coefficients.conj().astype(np.complex64)
        self.cells = cells

    def __call__(self, samples: np.ndarray) -> tuple[bool, int]:
        folded = (self.mixers * samples).reshape(len(self.mixers), PERIODS, -1).sum(axis=1)
        product = fft.fft(folded, workers=-1)[:, self.bins] * self.replica
        correlation = fft.ifft(product, self.cells, workers=-1)
        power = correlation.real**2 + correlation.imag**2
        peak = int(power.argmax())
        return bool(power.flat[peak] > power.mean() * np.log(power.size / PFA)), peak % self.cells


def gps_search() -> Result:
    pilot = ddsdr.gps_ca(17)
    config = configure(pilot, RATE, dict(max_doppler=SPAN, bandwidth=RATE, remove_dc=False))
    detector = Detector(config, PERIODS, 1, SPAN)
    bank = FftBank(pilot, detector.grid.dopplers, detector.grid.delays.size)
    rng, hits = np.random.default_rng(1), np.zeros(2)
    for seed in range(DRAWS):
        delay, doppler = rng.uniform(0.01, 0.99) * pilot.period, rng.uniform(-SPAN, SPAN)
        snr_db = WEAK_DB_HZ - 10 * np.log10(pilot.bandwidth)
        samples = ddsdr.simulate(
            pilot, delay=delay, doppler=doppler, snr_db=snr_db, periods=PERIODS, sample_rate=RATE, seed=seed
        )
        ours = ddsdr.acquire(samples, pilot, RATE, max_doppler=SPAN, pfa=PFA).paths
        found, cell = bank(samples)
        hits += (
            bool(ours) and abs(ours[0].delay_s - delay) < 1e-6,
            found and abs(detector.grid.delays[cell] - delay) < 1e-6,
        )

    strong = ddsdr.simulate(pilot, delay=3e-4, doppler=1e3, snr_db=-18, periods=PERIODS, sample_rate=RATE)
    slow = best_time(lambda: bank(strong), 20)
    whole = best_time(lambda: ddsdr.acquire(strong, pilot, RATE, max_doppler=SPAN), 20)
    return Result(
        "blind GPS search, 10 ms at 4 MS/s, ±7 kHz: the whole `acquire` call",
        f"bare FFT bank: {slow * 1e3:.0f} ms, detects {hits[1] / DRAWS:.0%} at {WEAK_DB_HZ} dB-Hz",
        f"{whole / slow:.2f} times as long ({whole * 1e3:.0f} ms), detects {hits[0] / DRAWS:.0%}",
    )


def doppler_map() -> Result:
    work = "delay-Doppler map, 262,144 samples, 101 × 256 cells"
    try:
        from pyapril.detector import cc_detector_ons
    except ImportError:
        return Result(work, "pyapril is not installed", "not measured")
    count, rate = 262_144, 1e6
    chips = np.exp(2j * np.pi * np.random.default_rng(2).random(256))
    pilot = ddsdr.Pilot.from_samples(chips, rate)
    span = 50 * rate / (2 * count)
    samples = ddsdr.simulate(
        pilot, delay=77e-6, doppler=0.4 * span, snr_db=-10, periods=1024, sample_rate=rate
    )
    sent = np.tile(chips, 1024).astype(np.complex64)
    ours = ddsdr.delay_doppler_map(samples, pilot, rate, max_doppler=span).power
    theirs = np.abs(cc_detector_ons(sent, samples, rate, span, 256))
    assert ours.shape[0] == theirs.shape[0] == 101
    assert ours.max(axis=1).argmax() == theirs.max(axis=1).argmax()
    slow = best_time(lambda: cc_detector_ons(sent, samples, rate, span, 256), 7)
    fast = best_time(lambda: ddsdr.delay_doppler_map(samples, pilot, rate, max_doppler=span), 7)
    measured = f"{fast / slow:.2f} times as long, on {ours.shape[0]} × {ours.shape[1]} cells"
    return Result(work, f"pyapril's `cc_detector_ons`, {slow * 1e3:.0f} ms", measured)


def measure() -> list[Result]:
    return [gps_search(), doppler_map()]

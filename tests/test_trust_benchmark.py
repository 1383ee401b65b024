"""The trust benchmark's truths and verdicts, against signals and rows whose faults are known."""

import numpy as np
import pytest

import ddsdr
from benchmarks import bench_trust
from benchmarks.trust.correlator import correlate
from benchmarks.trust.link import Link, Ray, analog_delays, oscillator_phase
from benchmarks.trust.verdict import Verdict, judge

PILOT, RATE = ddsdr.m_sequence(6, 5e5, rolloff=0.35), 1.37e6
EFFECTS = {"delay": 31.73e-6, "carrier": 434e6, "crystal_ppm": 7.3, "speed": -21.0, "acceleration": 300.0}


def test_the_truth_is_where_a_correlator_finds_it_behind_a_filter_and_after_a_loss():
    samples = ddsdr.simulate(
        PILOT, periods=200, sample_rate=RATE, analog_bandwidth=1.1e6, lost=[(0.01, 777)], **EFFECTS
    )
    for ray, first in zip(Ray.of(EFFECTS).around_loss(0.01, 777 / RATE), (2000, 20_000), strict=True):
        time = (first + 3452 / 2) / RATE
        delay, doppler = correlate(samples, RATE, PILOT, first, 3452, ray.doppler_at(time) + 20)
        filtered = ray.delay_at(time) + analog_delays(PILOT, 1.1e6, ray.doppler)[0]
        assert delay == pytest.approx(filtered % PILOT.period, abs=2e-9)
        assert doppler == pytest.approx(ray.doppler_at(time), abs=0.1)


def test_the_oscillator_s_phase_is_the_one_in_the_capture():
    drawn = {"seed": 5, "phase_noise_dbc": -80.0}
    noisy, clean = (ddsdr.simulate(PILOT, periods=500, sample_rate=RATE, **each) for each in (drawn, {}))
    turned = clean * np.exp(2j * np.pi * oscillator_phase(drawn, RATE, len(clean)))
    assert np.abs(noisy - turned).max() < 1e-3 * np.abs(noisy - clean).max()


@pytest.mark.parametrize(
    ("real", "stated", "count", "faults"),
    [
        (1, 1, 40, set()),
        (1, 0.3, 40, {"wrong"}),
        (1, 15, 40, {"vague"}),
        (1, 1, 25, {"missed"}),
        (4, 4, 40, {"worse"}),
    ],
)
def test_each_fault_is_told_in_rows_that_have_it(real, stated, count, faults):
    """`real` and `stated` are the delay's errors, in units of the Cramér-Rao bound."""
    window, ray, rng = 4 * PILOT.period, Ray.of(EFFECTS), np.random.default_rng(3)
    samples = ddsdr.simulate(PILOT, periods=162, sample_rate=RATE, snr_db=10, **EFFECTS)
    en0 = 10 * PILOT.bandwidth * window
    spread = np.sqrt(np.average(PILOT.frequencies**2, weights=np.abs(PILOT.coefficients) ** 2))
    delay_bound, doppler_bound = (
        1 / (2 * np.pi * spread * np.sqrt(2 * en0)),
        np.sqrt(1.5 / en0) / np.pi / window,
    )
    rows = np.zeros(count, ddsdr.ROW)
    rows["time_s"] = times = (np.arange(count) + 0.5) * window
    rows["delay_s"] = ray.delay_at(times) + rng.normal(0, real * delay_bound, count)
    rows["doppler_hz"] = ray.doppler_at(times) + rng.normal(0, doppler_bound, count)
    rows["delay_std_s"], rows["doppler_std_hz"] = stated * delay_bound, doppler_bound
    verdict = Verdict()
    judge(Link(PILOT, samples, RATE, {}, EFFECTS, [ray], window, 40, 35.0, PILOT), rows, [], verdict)
    assert set(verdict.faults) == faults


def test_it_prints_a_table_and_describes_a_link(capsys):
    bench_trust.main(["--first", "1", "--count", "1"])
    assert "| free space | 1 | 0 | 0 | 0 | 0 | 0 | 0 |" in capsys.readouterr().out
    bench_trust.main(["--link", "1"])
    assert "crystal_ppm = " in capsys.readouterr().out


def test_a_link_that_never_ends_is_counted_as_failed(monkeypatch):
    def endless(number):
        while True:
            pass

    monkeypatch.setattr(bench_trust, "MOST_SECONDS", 0.02)
    monkeypatch.setattr(bench_trust, "draw", endless)
    assert "endless" in bench_trust.verdict_on(0).faults["failed"][0]

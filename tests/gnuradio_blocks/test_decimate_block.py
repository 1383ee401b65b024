import numpy as np
import pytest
from flowgraphs import run, rx_time, series, source_of

from ddsdr.errors import InputError
from ddsdr.receiver import FrontEnd
from flowgraph_blocks import BandlimitDecimate


@pytest.mark.parametrize(("rate", "most_items"), [(5e6, 10**7), (20e6 / 3, 97), (3.7e6, 4096)])
def test_equals_the_offline_front_end_and_drops_a_tone_outside_the_band(pilot, rate, most_items):
    times = np.arange(100_000) / 20e6
    samples = np.tile(series(pilot, times[:200]), 500) + np.exp(2j * np.pi * 6.13e6 * times)
    samples = samples.astype(np.complex64)
    output, _ = run(source_of(samples), BandlimitDecimate(pilot, 20e6, rate), most_items=most_items)
    offline = FrontEnd(20e6, rate, pilot.bandwidth, pilot.period)
    np.testing.assert_allclose(output, np.concatenate([offline.push(samples), offline.finish()]), atol=1e-5)
    assert abs(output.size - samples.size * rate / 20e6) < 1
    inner = np.arange(output.size // 4, 3 * output.size // 4, 7)
    np.testing.assert_allclose(output[inner], series(pilot, inner / rate), atol=5e-3)


def test_tags_land_on_the_right_samples(pilot):
    samples = np.zeros(90_000)
    samples[60_000] = 1
    tags = [
        (0, "rx_rate", 20e6),
        (0, "rx_freq", 1e9),
        (40_001, "rx_time", rx_time(1_700_000_000, 0.99999995)),
        (60_000, "impulse", "here"),
        (89_997, "last", 1),
    ]
    block = BandlimitDecimate(pilot, 20e6, 20e6 / 3, frequency_offset=2e6)
    output, moved = run(source_of(samples, tags), block, most_items=1000)
    assert moved == [
        (0, "rx_rate", 20e6 / 3),
        (0, "rx_freq", 1.002e9),
        (13_334, "rx_time", (1_700_000_001, pytest.approx(0, abs=1e-14))),
        (np.argmax(np.abs(output)), "impulse", "here"),
        (29_999, "last", 1),
    ]


@pytest.mark.parametrize(("rates", "cause"), [((20e6, 30e6), "above"), ((5e6, 5e6), "undersampled already")])
def test_refuses_impossible_rates(pilot, rates, cause):
    with pytest.raises(InputError, match=cause):
        BandlimitDecimate(pilot, *rates)

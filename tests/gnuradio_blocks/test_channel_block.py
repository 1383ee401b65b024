import time

import numpy as np
import pytest
from flowgraphs import blocks, gr, run, series, source_of, wait

from ddsdr.errors import InputError
from flowgraph_blocks import DelayDopplerChannel, PilotSource


@pytest.mark.parametrize(
    ("rate", "delay", "most_items"),
    [(20e6, 3.7e-9, 10**7), (10e6, 1.234e-6, 501), (20e6, -0.77e-6, 4096), (16e6, 2**-10 / 1.6, 4096)],
)
def test_follows_the_signal_model(pilot, rate, delay, most_items):
    source = PilotSource(pilot, rate, periods=500, tag_every=100)
    channel = DelayDopplerChannel(rate, delay=delay, doppler=-4321.0, gain_db=-6.0, phase=0.4)
    samples, tags = run(source, channel, most_items=most_items)
    per_period = round(pilot.period * rate)
    assert samples.size == 500 * per_period
    assert tags == [(number * per_period, "pilot_start", number) for number in range(0, 500, 100)]
    inner = np.arange(max(0, int(delay * rate)) + 400, samples.size - 400, 13)
    times = inner / rate
    expected = 10 ** (-6 / 20) * series(pilot, times - delay) * np.exp(1j * (0.4 - 2 * np.pi * 4321 * times))
    np.testing.assert_allclose(samples[inner], expected, atol=2e-5)


def test_noise_has_the_asked_level_and_does_not_depend_on_buffers(pilot):
    def noise(most_items=10**7, **settings):
        return run(
            source_of(np.zeros(100_000)), DelayDopplerChannel(20e6, **settings), most_items=most_items
        )[0]

    by_voltage = noise(noise_voltage=0.3, seed=5)
    assert np.std(by_voltage) == pytest.approx(0.3, rel=0.01)
    np.testing.assert_array_equal(by_voltage, noise(777, noise_voltage=0.3, seed=5))
    assert not np.allclose(by_voltage, noise(noise_voltage=0.3, seed=6))
    density = np.var(noise(snr_db=13.0, pilot=pilot, gain_db=-20.0)) / 20e6
    assert 10 * np.log10(0.01 * pilot.power / (pilot.bandwidth * density)) == pytest.approx(13, abs=0.05)


def test_settings_change_while_running_with_no_phase_jump():
    tone = np.exp(2j * np.pi * np.arange(8) / 8)
    channel, sink, top = DelayDopplerChannel(1e5, doppler=100.0), blocks.vector_sink_c(), gr.top_block()
    throttle = blocks.throttle(gr.sizeof_gr_complex, 4e5)
    top.connect(blocks.vector_source_c(tone.tolist(), True), throttle, channel, sink)
    top.start()

    def settled():
        target, deadline = throttle.nitems_written(0) + 20_000, time.monotonic() + 100
        while sink.nitems_read(0) < target and time.monotonic() < deadline:
            time.sleep(0.01)
        return sink.nitems_read(0)

    first = settled()
    channel.set_doppler(0.0)
    second = settled()
    channel.set_delay(1.5e-5)
    channel.set_gain_db(20.0)
    third = settled()
    channel.set_noise_voltage(0.5)
    settled()
    top.stop()
    wait(top)
    turned = np.array(sink.data()) / np.resize(tone, len(sink.data()))
    steps = np.angle(turned[1:second] / turned[: second - 1]) / (2 * np.pi) * 1e5
    assert steps[first - 2] == pytest.approx(100, abs=0.1)
    assert np.all((np.abs(steps - 100) < 0.1) | (np.abs(steps) < 0.1))
    assert turned[third - 1] / turned[second - 1] == pytest.approx(
        10 * np.exp(-2j * np.pi * 1.5 / 8), abs=1e-3
    )
    assert np.std(turned[-5000:]) == pytest.approx(0.5, rel=0.05)


def test_ends_when_the_downstream_block_does(pilot):
    source, channel = PilotSource(pilot, 20e6, tag_every=0), DelayDopplerChannel(20e6)
    samples, _ = run(source, channel, blocks.head(gr.sizeof_gr_complex, 1000))
    np.testing.assert_allclose(samples, series(pilot, np.arange(1000) / 20e6), atol=1e-6)


def test_goes_on_after_lock_and_unlock_and_runs_again():
    ramp = np.arange(60_000) + 1j
    source, channel = source_of(ramp), DelayDopplerChannel(1024.0, delay=3 / 1024)
    sink, top = blocks.vector_sink_c(), gr.top_block()
    top.connect(source, blocks.throttle(gr.sizeof_gr_complex, 2e5), channel, sink)
    top.start(1000)
    while not sink.nitems_read(0):
        time.sleep(0.005)
    top.lock()
    top.unlock()
    wait(top)
    expected = np.concatenate([np.zeros(3), ramp[:-3]])
    # GNU Radio itself drops what its buffers hold at an unlock, even in a graph of its own blocks.
    assert np.all(np.diff(np.real(sink.data()[3:])) > 0)
    assert sink.data()[-1] == expected[-1]
    source.rewind()
    sink.reset()
    top.start()
    wait(top)
    np.testing.assert_array_equal(sink.data(), expected)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"delay": 30.0}, "in seconds"),
        ({"doppler": 11e6}, "half the sample rate"),
        ({"noise_voltage": -1.0}, "zero or more"),
        ({"snr_db": 10.0}, "pilot"),
        ({"snr_db": 10.0, "noise_voltage": 1.0}, "one of them"),
        ({"gain_db": 1e4}, "decibels"),
    ],
)
def test_refuses_bad_parameters(settings, cause):
    with pytest.raises(InputError, match=cause):
        DelayDopplerChannel(20e6, **settings)

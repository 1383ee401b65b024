"""A site's captures, against the sum of the pilot's harmonics at each sample's own time of sending."""

import numpy as np
import pytest
from scipy.optimize import newton

import ddsdr
from ddsdr.io.sites import load_site
from ddsdr.simulation.site import SiteSimulation


def site(speed, carrier, bandwidth, rate, b, **settings):
    rng = np.random.default_rng(1)
    pilots = {
        name: ddsdr.Pilot(np.exp(2j * np.pi * rng.random(16)), 16 / bandwidth, bandwidth) for name in "ab"
    }
    nodes = {
        "a": {
            "pilot": "p",
            "capture": "x",
            "self_path": 0.11,
            "simulate": {"position": [0, 0], "leak_db": 6},
        },
        "b": {"pilot": "q", "capture": "y", "simulate": b},
    }
    settings |= {"sample_rate": rate, "carrier": carrier, "propagation_speed": speed}
    return SiteSimulation(load_site({"nodes": nodes}), pilots, 70_000 / rate, **settings), pilots


def by_brute_force(simulation, pilots, speed, carrier, count):
    own, total = simulation.radios["a"], 0
    local = np.arange(count) / simulation.sample_rate
    arrived = own.records_from + local / own.pace - own.receive_delay
    for name, pilot in pilots.items():
        sender = simulation.radios[name]

        def late(flight, sender=sender):
            place = sender.position + np.outer(arrived - flight, sender.velocity)
            return np.hypot(*place.T) / speed - flight

        flight = 0.11 / speed if name == "a" else newton(late, np.zeros(count), tol=1e-15)
        sent = sender.pace * (arrived - flight - sender.send_delay - sender.sends_from)
        starts = np.array(sender.node.truth.bursts or [0.0])
        since = sent - starts[np.maximum(np.searchsorted(starts, sent) - 1, 0)]
        on = (since >= 0) & (since < (pilot.period if sender.node.truth.bursts else np.inf))
        wave = np.exp(2j * np.pi * np.outer(since, pilot.frequencies)) @ pilot.coefficients
        total += (
            10 ** (0.3 * (name == "a"))
            * on
            * wave
            * np.exp(2j * np.pi * carrier * (sent - local * (not simulation.real)))
        )
    return total.real if simulation.real else total


@pytest.mark.parametrize(
    ("speed", "carrier", "bandwidth", "rate", "b", "real"),
    [
        (299_792_458.0, 915e6, 1e6, 1.3e6, {"position": [137, 20], "velocity": [13, -7]}, False),
        (343.0, 9e3, 4e3, 48e3, {"position": [3, 1], "velocity": [-1, 0.4], "bursts": [0, 0.31, 0.9]}, True),
    ],
    ids=["radio", "sound in bursts"],
)
def test_samples_are_the_closed_form(speed, carrier, bandwidth, rate, b, real):
    simulation, pilots = site(speed, carrier, bandwidth, rate, b, real=real)
    samples = np.concatenate(list(simulation.chunks("a")))
    expected = by_brute_force(simulation, pilots, speed, carrier, len(samples))
    level = np.vdot(expected, samples).real / np.vdot(expected, expected).real
    assert np.abs(samples - level * expected).max() < 2e-3 and 0.3 < np.abs(samples).max() < 1


def test_the_noise_is_as_asked_and_lost_samples_are_left_out():
    def capture(**b):
        b |= {"position": [137, 0], "sends_from": 1.0}
        return np.concatenate(list(site(3e8, 915e6, 1e6, 2e6, b, snr_db=7)[0].chunks("b")))

    whole = capture()
    noise, both = np.mean(np.abs(whole[:3000]) ** 2), np.mean(np.abs(whole[-40_000:]) ** 2)
    assert 10 * np.log10((both - noise) / (noise / 2)) == pytest.approx(7, abs=0.4)
    assert np.array_equal(capture(lost=[[0.0325, 1234]]), np.delete(whole, np.s_[65_000:66_234]))

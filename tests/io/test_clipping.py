"""Clean waveforms that return to their peak often are not clipped; the same ones overdriven are."""

import numpy as np
import pytest

import ddsdr
from ddsdr.io.samples.sample_checks import clipped_share

INDEX = np.arange(2400)
CHIRP = np.exp(1j * np.pi * 0.83 * (INDEX - 1200) ** 2 / 2400)
CODE = np.sign(np.random.default_rng(0).normal(size=1500))


def tone(cycles_per_sample, count=2400):
    return np.exp(2j * np.pi * cycles_per_sample * np.arange(count))


CLEAN = {
    "tone at a quarter of the rate": np.r_[tone(1 / 4), CHIRP],
    "tone of 48 samples": np.r_[tone(1 / 48, 9600), CHIRP[::4]],
    "several tones and both sweeps": np.r_[tone(1 / 8), CHIRP, tone(-1 / 6), CHIRP.conj(), tone(3 / 16)],
    "louder tone": np.r_[tone(1 / 12), 0.6 * CHIRP],
    "two tones at once": np.r_[(tone(1 / 8) + tone(1 / 5)) / 2, CHIRP],
    "repeats with pauses": np.tile(np.r_[tone(1 / 8, 200), np.zeros(90), CHIRP[::6]], 12),
    "code": np.r_[np.repeat(CODE, 2), CHIRP],
    "on-off keying": np.r_[CODE > 0, CHIRP],
}


def stored(values, kind):
    if kind == "f4":
        return values.astype(kind)
    return np.rint(values * np.iinfo(kind).max).astype(kind)


@pytest.mark.parametrize("kind", ["f4", "i2", "i1"])
@pytest.mark.parametrize("name", CLEAN)
def test_tones_codes_and_chirps_are_clipped_only_if_overdriven(name, kind):
    for values in (CLEAN[name].view(float), CLEAN[name].real):
        assert clipped_share(stored(0.9 * values, kind)) == 0
        noise = np.random.default_rng(1).normal(0, 0.01, len(values))
        overdriven = stored(np.clip(1.2 * values + noise, -1, 1), kind)
        assert clipped_share(overdriven) == pytest.approx(
            np.mean(np.abs(1.2 * values + noise) >= 1), abs=0.01
        )


def test_a_bare_carrier_before_a_chirp_is_not_clipped():
    assert clipped_share(stored(np.r_[tone(0), CHIRP].view(float), "i2")) == 0


@pytest.mark.parametrize("kind", ["f4", "i2", "i1"])
@pytest.mark.parametrize(
    "values",
    [
        1.3 * np.tile(CHIRP[::8], 30).view(float),
        1.3 * np.r_[tone(1 / 4), CHIRP].view(float),
        1.3 * tone(1 / 200, 20_000).real,
        1.2 * tone(1 / 3001.7, 20_000).real,
        30 * np.random.default_rng(2).normal(size=20_000),
    ],
)
def test_clipping_is_named_without_noise_and_at_any_depth(values, kind):
    share = clipped_share(stored(np.clip(values, -1, 1), kind))
    assert share == pytest.approx(np.mean(np.abs(values) >= 1), abs=0.01)


def test_such_a_pilot_is_read_without_a_warning(cli):
    ddsdr.write_recording("pilot", 0.5 * CLEAN["several tones and both sweeps"], 1e6)
    done = cli("info", "pilot")
    assert done.status == 0 and "clipped" not in done.err

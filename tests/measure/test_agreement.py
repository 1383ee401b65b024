"""One capture gives one answer, whichever function reads it and however long it is."""

import numpy as np
import pytest

import ddsdr

pytestmark = pytest.mark.filterwarnings("ignore::ddsdr.DdsdrWarning")


@pytest.mark.parametrize("periods", [1000, 5000])
def test_an_undersampled_profile_does_not_depend_on_the_length(periods):
    pilot = ddsdr.Pilot(np.exp(2j * np.pi * np.random.default_rng(3).random(255)), 255 / 2e6, 2e6)
    rate, taps = 128 / pilot.period, [(0.0, 1.0), (1.62e-6, 0.5j)]
    samples = ddsdr.simulate(pilot, sample_rate=rate, delay=17.31e-6, taps=taps, snr_db=25, periods=periods)
    result = ddsdr.profile(samples, pilot, rate)
    assert len(result.paths) == 2
    assert result.summary["rms_delay_spread_s"] == pytest.approx(0.4 * 1.62e-6, rel=0.02)

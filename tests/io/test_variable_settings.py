"""The sample rate and carrier beside the samples of a MATLAB or HDF5 file."""

import numpy as np
import pytest
from scipy.io import savemat

from ddsdr import DdsdrWarning, InputError, open_recording

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

RX = np.random.default_rng(6).normal(0, 0.1, 200).view(complex)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("variables", "rate", "carrier"),
    [
        ({"fs": 2.4e6}, 2.4e6, None),
        ({"Fs": np.uint16(48000), "fc": 8000}, 48e3, None),
        ({"sampleRate": 2.4e6, "CenterFrequency": 915e6, "offset": 5000, "dfs": 7000}, 2.4e6, 915e6),
        ({"samp_rate": 2e6, "sampling_frequency_hz": 2e6, "fc": 2.4e9}, 2e6, 2.4e9),
        ({"fs_MHz": 61.44, "fc_GHz": 5.8}, 61.44e6, 5.8e9),
        ({"fs_hz": 500}, 500, None),
        ({"XDelta": 1 / 51.2e6, "InputCenter": 1e9}, 51.2e6, 1e9),
        ({"fs": 1e6, "fs_rx": 2e6, "txSampleRate": 4e6}, 2e6, None),
        ({"settings": {"fs": 3e6, "gain": 20}}, 3e6, None),
        ({"fs": 1e6, "filter": {"fs": 3e6}}, 1e6, None),
        ({"fs": 0, "sample_rate": np.nan, "gain": 3000}, None, None),
    ],
)
def test_the_names_that_people_and_instruments_use(variables, rate, carrier):
    savemat("a.mat", {"rx": RX} | variables)
    recording = open_recording("a.mat", need_rate=False)
    assert (recording.known_rate, recording.carrier) == (rate, carrier)


def test_each_structure_has_its_own_rate():
    savemat("a.mat", {"fs": 1e6, "one": {"iq": RX, "fs": 2e6}, "two": {"iq": RX}})
    assert [open_recording(f"a.mat:{name}.iq").sample_rate for name in ("one", "two")] == [2e6, 1e6]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"fs": 61.44}, "fs is 61.44, which may not be in hertz"),
        ({"fs": 1e6, "fs_adc": 4e6}, "fs is 1000000, fs_adc is 4000000, and which"),
        ({"fs_tx": 4e6}, "fs_tx is 4000000, and which"),
    ],
)
def test_a_doubtful_rate_is_shown_and_not_taken(variables, message):
    savemat("a.mat", {"rx": RX} | variables)
    with pytest.raises(InputError, match=f"give --sample-rate.*{message}"):
        open_recording("a.mat")
    assert open_recording("a.mat", sample_rate=61.44e6).sample_rate == 61.44e6


def test_a_flag_that_disagrees_wins_with_a_warning():
    savemat("a.mat", {"rx": RX, "fs": 2e6})
    with pytest.warns(DdsdrWarning, match="is marked as 2000000 S/s"):
        assert open_recording("a.mat", sample_rate=1e6).sample_rate == 1e6


def test_matlab_7_3_and_the_attributes_of_hdf5():
    h5py = pytest.importorskip("h5py")
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["run/rx"], file["run/Fs"] = RX[None, :], [[2e6]]
        for name, kind in (("run", "struct"), ("run/rx", "double"), ("run/Fs", "double")):
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File("a.h5", "w") as file:
        file["one/iq"] = file["two/iq"] = file["three/iq"] = RX
        file.attrs.update(sample_rate=1e6, center_frequency=433e6, note="bench")
        file["one/iq"].attrs["sample_rate"], file["two/fs"] = 3e6, 4e6
    names = ("a.mat", "a.h5:one/iq", "a.h5:two/iq", "a.h5:three/iq")
    assert [open_recording(name).sample_rate for name in names] == [2e6, 3e6, 4e6, 1e6]
    assert open_recording("a.h5:one/iq").carrier == 433e6

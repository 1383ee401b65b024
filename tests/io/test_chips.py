"""A text file of chips as a pilot."""

import json
from pathlib import Path

import numpy as np
import pytest

import ddsdr
from ddsdr import DdsdrWarning, InputError
from ddsdr.io.pilots.chips import read_chips

pytestmark = pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")

BARKER = [1, 1, 1, -1, -1, 1, -1]
FRANK = [1, 1, 1, -1, 1j, -1j]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="code.txt", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return Path(name)


@pytest.mark.parametrize(
    ("text", "chips"),
    [
        ("0001101", BARKER),
        ("0001\r\n101\r\n\r\n", BARKER),
        ("0 0 0 1 1 0 1", BARKER),
        ("+++--+-", BARKER),
        ("+1+1+1−1−1+1−1", BARKER),
        ("# Barker 7\n1, 1, 1, -1,  % half\n-1, 1, -1,\n", BARKER),
        ("Barker code 1\n\nchip\n1\n1\n1\n-1\n-1\n1\n-1", BARKER),
        ("code = [1 1 1 -1 ...\n -1 1 -1];", BARKER),
        ("c = np.array([0, 0, 0, 1, 1, 0, 1])", BARKER),
        ("".join(f"{bit:.18e}\n" for bit in (0, 0, 0, 1, 1, 0, 1)), BARKER),
        ("1,0;1,0;1,0;-1,0;-1,0;1,0;-1,0", BARKER),
        ('"n";"chip"\n' + "".join(f'"{n}";"{chip},00"\n' for n, chip in enumerate(BARKER)), BARKER),
        ("+1 0 +1 0 0 0 0", [1, 0, 1, 0, 0, 0, 0]),
        ("(1+0j) (1+0j) 1 -1 1j -1J", FRANK),
        ("1 + 0i\n1 + 0i\n1 - 0i\n-1 + 0i\n0 + 1i\n0 - 1i", FRANK),
        ("I,Q\n1,0\n1,0\n1,0\n-1,0\n0,1\n0,-1", FRANK),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_chips_as_people_and_programs_write_them(text, chips, encoding):
    assert read_chips(saved(text, encoding=encoding)).tolist() == chips


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no chips"),
        ("1 1 1\n-1 l -1 1", "line 2: 'l' is not a chip"),
        ("l\n1\n0\n1", "line 1: 'l' is not a chip"),
        ("OO01101\n0110", "line 1: 'OO01101' is not a chip"),
        ("x 1 0 1 1 0\n1 0", "line 1: 'x' is not a chip"),
        ("0x1ACFFC1D", "line 1: '0x1ACFFC1D' is not a chip"),
        ("1\nnan\n-1", "line 2: 'nan' is not a chip"),
        ("chip\nNaN\n1\n-1", "line 2: 'NaN' is not a chip"),
        ("chip\n-\n1\n-1", "line 2: '-' is not a chip"),
        ("1\n#REF!\n-1", "line 2: '#REF!' is not a chip"),
        ("1,1,,-1", "line 1: an empty cell is not a chip"),
        ("I,Q\n1,1\n,1\n-1,1", "line 3 must hold I and Q"),
        ("1,0\n1,0\n0,1\n1,1", "two columns"),
        ("0.1 0.5 -0.9 0.3", "from 0.1 to 0.9 in size, so they are not chips"),
        ("1111", "all its chips are the same"),
    ],
)
def test_what_is_no_code_is_refused(text, message):
    with pytest.raises(InputError, match=f"code.txt: .*{message}"):
        ddsdr.read_pilot(saved(text), sample_rate=1e6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 1 -1\n1 -1 1 1", "one code of 8 chips; if its 2 lines or 4 columns"),
        ("0001101" * 3, "repeats 3 times"),
    ],
)
def test_several_codes_or_periods_are_told(text, message):
    with pytest.warns(DdsdrWarning, match=message):
        ddsdr.read_pilot(saved(text), sample_rate=1e6)


@pytest.mark.parametrize("name", ["code.txt", "code.dat"])
def test_the_delay_is_that_of_the_first_chip_s_start(cli, name):
    rng = np.random.default_rng(5)
    bits = rng.integers(0, 2, 101)
    saved("".join(map(str, bits)), name)
    # Rectangular chips on a fine grid, each point in the middle of its step; then delayed and band-limited.
    fine = np.fft.fft(np.repeat(1 - 2 * bits, 64), norm="forward")
    k = np.arange(-100, 101)
    instants = np.arange(404 * 40) / 4e6 - 12.345e-6 - 1e-6 / 128
    heard = np.exp(2j * np.pi * np.outer(instants, k / 101e-6)) @ fine[k]
    (0.3 * heard + rng.normal(0, 0.01, 2 * len(heard)).view(complex)).astype("<c8").tofile("rx.cf32")
    acquire = ("acquire", "rx.cf32", "--sample-rate", "4M", "--pilot", name, "--json")
    assert "holds 101 chips, and does not state their rate" in (refusal := cli(*acquire).err)
    assert "--pilot-sample-rate" in refusal
    found = json.loads(cli(*acquire, "--pilot-sample-rate", "1M").out)
    assert found["paths"][0]["delay_s"] == pytest.approx(12.345e-6, abs=1e-9)

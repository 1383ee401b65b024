"""`locate` from samples to files, and the commands that prepare a site."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text

import ddsdr

NAME = "$\\b <i>&"
PAIR = f"""\
nodes:
  a: {{pilot: p1, capture: x, simulate: {{position: [0, 0], leak_db: 0, crystal_ppm: -9, lost: LOST}}}}
  '{NAME}': {{pilot: p2, capture: y, simulate: {{position: [137.3, 0], leak_db: 0, crystal_ppm: 11}}}}
"""
QUICK = ("--interval", "2ms", "--max-doppler", "12k")


def write_pair(cli, text=PAIR, lost="[]", seconds="60ms"):
    for seed in (1, 2):
        coefficients = 0.05 * np.exp(2j * np.pi * np.random.default_rng(seed).random(100))
        ddsdr.write_pilot(f"p{seed}", ddsdr.Pilot(coefficients, 1e-4, 1e6, 1.25e6, carrier=433e6))
    Path("site.yaml").write_text(text.replace("LOST", lost))
    assert cli("simulate", "--site", "site.yaml", "--duration", seconds, "--snr-db", 0).status == 0


def test_a_distance_from_samples_across_a_loss_with_its_rows_and_picture(cli):
    write_pair(cli, lost="[[40 ms, 4099]]", seconds="80ms")
    done = cli("locate", "site.yaml", *QUICK, "--json", "-o", "rows.csv", "--plot", "rows.svg")
    summary, rows = json.loads(done.out), np.genfromtxt("rows.csv", delimiter=",", names=True)
    found = summary["distances"][0]
    assert (
        done.status == 0
        and found["nodes"] == ["a", NAME]
        and re.search(r"a: about 3\.\d ms .* lost", done.err)
    )
    assert abs(found["distance_m"] - 137.3) < 4 * found["distance_std_m"] < 6
    assert summary["clocks"][NAME]["drift_ppm"] == pytest.approx(20, abs=0.3)
    assert (
        np.all(np.abs(rows["distance_m"] - 137.3) < 4.5 * rows["distance_std_m"])
        and rows["time_s"][-1] > 0.07
    )
    assert "a to $\\b &lt;i&gt;&amp;" in Path("rows.svg").read_text().replace("\\$", "$")


def test_untied_captures_give_no_distance_and_leave_older_files(cli):
    write_pair(cli, PAIR.replace("leak_db", "sends_from: -1, leak_db"), seconds="20ms")
    Path("rows.csv").write_text("older")
    done = cli("locate", "site.yaml", *QUICK, "-o", "rows.csv")
    assert (done.status, done.out, Path("rows.csv").read_text()) == (1, "", "older")
    assert "Start every recorder first" in done.err

    # The same captures, stamped by a disciplined clock.
    for name, node in (("x", "a"), ("y", NAME)):
        meta = json.loads(Path(f"{name}.sigmf-meta").read_text())
        began = meta["global"]["ddsdr:truth"]["nodes"][node]["records_from_s"]
        meta["captures"][0]["core:datetime"] = f"2031-05-01T12:00:{7 + began:012.9f}Z"
        Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    Path("site.yaml").write_text(Path("site.yaml").read_text() + "stamp_error: 5 us\n")
    found = ddsdr.locate("site.yaml", interval=2e-3, max_doppler=12e3).summary["distances"][0]
    assert found["tied_by"] == "stamps" and abs(found["distance_m"] - 137.3) < 4 * found["distance_std_m"] < 8


def test_a_walker_is_timed_at_the_middle_of_each_burst(cli):
    """Its start would put this distance 1 mm off, which is over ten times the error."""
    for index in (1, 2):
        code = ("--degree", 6, "--index", index, "--chip-rate", "3k", "--frequency-offset", "9k")
        assert cli("pilot", "gold", *code, "-o", f"{index}.wav").status == 0
    nodes = {
        name: {
            "pilot": f"{index}.wav",
            "capture": f"{name}.wav",
            "simulate": truth | {"leak_db": 10, "records_from": 0},
        }
        for index, name, truth in (
            (1, "a", {"position": [0, 0], "sends_from": 0.03, "bursts": [0, 0.11, 0.26, 0.38]}),
            (
                2,
                "b",
                {
                    "position": [2.1, 0],
                    "velocity": [0.1, 0],
                    "sends_from": 0.08,
                    "bursts": [0, 0.13, 0.25, 0.39],
                },
            ),
        )
    }
    Path("site.yaml").write_text(json.dumps({"nodes": nodes}))
    sound = ("--propagation-speed", 343)
    assert cli("simulate", "--site", "site.yaml", "--duration", 0.55, "--snr-db", 30, *sound).status == 0
    assert "--propagation-speed 343" in cli("locate", "site.yaml", "--bursts").err
    done = cli("locate", "site.yaml", "--bursts", "--max-doppler", 20, "--json", *sound)
    found = json.loads(done.out)["distances"][0]
    assert abs(found["distance_m"] - 2.1 - 0.1 * found["time_s"]) < 4 * found["distance_std_m"] < 6e-4


def test_the_map_shows_the_ellipse_and_names_as_text():
    covariance = [[4.0, 1.2], [1.2, 1.0]]
    tag = {
        "failure": None,
        "position_m": [30.0, 40.0],
        "position_std_m": [2.0, 1.0],
        "covariance_m2": covariance,
    }
    summary = {"distances": [], "positions": {NAME: tag}, "nodes": ["r", NAME], "heard": {"r": {}}}
    rows = np.zeros(0, [(name, float) for name in ("node", "other", "x_m", "y_m")])
    figure = ddsdr.plot_location(ddsdr.Location(rows, summary | {"known_positions_m": {"r": [0, 0]}}))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert NAME in [text.get_text().replace("\\$", "$") for text in figure.findobj(Text)]
    rim = max((line.get_xydata() for line in figure.axes[1].lines), key=len) - (30, 40)
    assert np.sum(rim @ np.linalg.inv(covariance) * rim, axis=1) == pytest.approx(-2 * np.log(0.05))


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (("p2", "p3"), (), r"nodes\..*\.pilot: .*p3"),
        (("p2", "p1"), (), "the waveform that a sends too"),
        (("p2", "short"), (), "steady pilots need the same one"),
        (("capture: x", "capture: z"), (), r"nodes\.a\.capture: .*z"),
        (("", ""), ("-o", "x.sigmf-data"), "is an input"),
        (("", ""), ("-o", "rows.xlsx"), r"end its name in \.csv"),
        (("", ""), ("--pilot", "p1"), "the site file names each node's pilot"),
    ],
)
def test_a_fault_shows_before_the_work(cli, change, arguments, words):
    write_pair(cli, seconds="1ms")
    ddsdr.write_pilot("short", ddsdr.m_sequence(4, 1e6))
    Path("site.yaml").write_text(Path("site.yaml").read_text().replace(*change))
    done = cli("locate", "site.yaml", *arguments)
    assert done.status == 2 and re.fullmatch(f"ddsdr: error: .*{words}.*\n", done.err)


def test_simulate_keeps_real_captures_and_refuses_flags_of_one_link(cli):
    write_pair(cli, seconds="1ms")
    simulate = ("simulate", "--site", "site.yaml", "--duration", "1ms")
    assert "--delay does not go with --site" in cli(*simulate, "--delay", "1us").err
    assert "required: --pilot" in cli("simulate", "-o", "out").err
    Path("y").write_bytes(b"over the air")
    assert cli(*simulate).status == 2 and Path("y").read_bytes() == b"over the air"


def test_design_writes_a_sites_pilots_and_starts_the_recorders_first(cli, monkeypatch):
    from ddsdr.cli import site_pilots

    # The design itself has its own test, and takes seconds.
    pilots = [ddsdr.gold_code(5, 0.5e6, index=index) for index in (1, 2)]
    monkeypatch.setattr(site_pilots, "design_pilot_set", lambda *_: pilots)
    monkeypatch.setattr(site_pilots, "pilot_report", lambda *_: [])
    radios = "radio: {transmitter: hackrf, receiver: rtl-sdr}\ncarrier: 433 MHz\nbandwidth: 1 MHz\n"
    Path("job.yaml").write_text(radios + "period: 62 us\nprior: {doppler_std: 5 kHz}\n")
    nodes = "nodes:\n  t1: {pilot: one}\n  r1: {capture: my r1}\n  t2: {pilot: two}\n  r2: {capture: r2}\n"
    Path("site.yaml").write_text(nodes)
    done = cli("design", "job.yaml", "--site", "site.yaml")
    typed = re.findall(r"(?m)^  ((?:rtl_sdr|hackrf_transfer|ddsdr) .*)", done.out)
    assert [line.split()[0] for line in typed] == ["rtl_sdr"] * 2 + ["hackrf_transfer"] * 2 + ["ddsdr"]
    assert (
        typed[0].endswith("'my r1'")
        and "two-tx.sigmf-data" in typed[3]
        and Path("two-tx.sigmf-data").exists()
    )
    assert typed[4] == "ddsdr locate site.yaml --datatype cu8 --sample-rate " + typed[0].split()[4]
    assert ddsdr.read_pilot("two").samples(2e6) == pytest.approx(pilots[1].samples(2e6), abs=1e-3)
    Path("site.yaml").write_text(nodes.replace("two", "r2"))
    assert "nodes.t2.pilot would replace r2's capture" in cli("design", "job.yaml", "--site", "site.yaml").err

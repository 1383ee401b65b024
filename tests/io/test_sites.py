"""The site file: what it says, and one message for each thing that can be wrong with it."""

from pathlib import Path

import numpy as np
import pytest

import ddsdr
from ddsdr.io.sites import load_site

A, B = "pilot: p, capture: x", "pilot: q, capture: y"


def test_keys_take_units_and_paths_start_at_the_file(tmp_path):
    text = """\
version: 1
Stamp error: 20 ms
nodes:
  Süd 1: {pilot: tx\\a, capture: x.cu8, position: [1.5 km, -20], self-path: 12 cm, sample_rate: 2.4M}
  010:
    pilot: q
    capture: x.cu8
    channel: 1
    near: [3, 4]
    simulate: {bursts: [30 ms, 0], lost: [[0.1, 4k]], crystal_ppm: -3}
"""
    (tmp_path / "site.yaml").write_text(text, encoding="utf-16")
    site = load_site(tmp_path / "site.yaml")
    first, second = site.nodes
    assert (first.name, second.name, site.stamp_error) == ("Süd 1", "010", 0.02)
    assert (first.pilot, first.position, first.self_path) == (tmp_path / "tx/a", (1500, -20), 0.12)
    assert (first.reading, second.reading, second.near) == ({"sample_rate": 2.4e6}, {"channel": 1}, (3, 4))
    assert (second.truth.bursts, second.truth.lost, second.truth.crystal_ppm) == (
        (0, 0.03),
        ((0.1, 4000),),
        -3,
    )


def test_a_dict_may_hold_pilots_paths_and_arrays():
    pilot = ddsdr.m_sequence(4, 1e6)
    nodes = {
        "a": {"pilot": pilot, "capture": Path("x"), "position": np.array([1.5, 2])},
        "b": {"pilot": "q", "capture": "y"},
    }
    first = load_site({"nodes": nodes})["a"]
    assert (first.pilot, first.capture, first.position) == (pilot, Path("x"), (1.5, 2))


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        (A, f"{B}, postion: [1, 2]", r"unknown key 'nodes.b.postion'; did you mean 'nodes.b.position'"),
        (A, f"{B}, velocity: [1, 2]", r"did you mean 'nodes.b.simulate.velocity'"),
        (A, f"{B}, position: [1, 2, 3, 4]", "nodes.b.position has 4 values"),
        (A, f"{B}, position: 12", "nodes.b.position must be a list"),
        (A, f"{B}, position: [1, east]", "nodes.b.position: 'east' is not a distance"),
        (A, f"{B}, position: [48.1°, 11.5°]", "nodes.b.position looks like degrees"),
        (
            f"{A}, position: [0, 0]",
            f"{B}, near: [1, 2, 3]",
            "nodes.b.near has three values, and nodes.a.position",
        ),
        (A, f"{B}, position: [0, 0], near: [1, 2]", "nodes.b.near is for a node whose position is unknown"),
        (A, "position: [1, 2]", "nodes.b neither sends nor records"),
        (A, "pilot: q", "only a records"),
        (A, "pilot: q, self_path: 1", "nodes.b.self_path is for a node with both"),
        (A, "pilot: q, channel: 1", "nodes.b.channel describes a capture"),
        (A, "pilot: q, capture: x.sigmf-meta", "nodes.b.capture is a's too"),
        (A, "pilot: [q, r], capture: y", "nodes.b.pilot must name one file"),
        (A, f"{B}, simulate: {{lost: [1, 2]}}", "nodes.b.simulate.lost must hold a time and a count"),
    ],
)
def test_a_wrong_node_is_named_with_its_key(tmp_path, a, b, words):
    (tmp_path / "site.yaml").write_text(f"nodes:\n  a: {{{a}}}\n  b: {{{b}}}\n", encoding="utf-8")
    with pytest.raises(ddsdr.InputError, match=f"site.yaml: .*{words}"):
        load_site(tmp_path / "site.yaml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version: 2\nplaces: {}", "version 2.*upgrade ddsdr"),
        ("nodes: [a, b]", "nodes must hold a line for each node"),
        ("- a", "must hold 'key: value' lines"),
        ("pilot: p", "did you mean 'nodes.NAME.pilot'"),
    ],
)
def test_a_wrong_file_says_what_it_should_hold(tmp_path, text, words):
    (tmp_path / "site.yaml").write_text(text)
    with pytest.raises(ddsdr.InputError, match=words):
        load_site(tmp_path / "site.yaml")

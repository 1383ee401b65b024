"""Changes to a Companion flowgraph, held as the dictionary that its .grc file gives."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

Flowgraph = dict[str, Any]
Block = dict[str, Any]


def block_named(flowgraph: Flowgraph, name: str) -> Block:
    return next(block for block in flowgraph["blocks"] if block["name"] == name)


def set_value(flowgraph: Flowgraph, name: str, expression: str) -> None:
    """Set a variable, or a parameter's default."""
    block_named(flowgraph, name)["parameters"]["value"] = expression


def add_block(
    flowgraph: Flowgraph, name: str, kind: str, parameters: dict[str, str], place: tuple[int, int]
) -> None:
    states = {"coordinate": list(place), "rotation": 0, "state": "enabled"}
    flowgraph["blocks"].append({"name": name, "id": kind, "parameters": parameters, "states": states})


def connect(flowgraph: Flowgraph, source: str, sink: str, port: int = 0) -> None:
    flowgraph["connections"].append([source, "0", sink, str(port)])


def insert_after(flowgraph: Flowgraph, before: str, name: str) -> None:
    """Put the block `name` between `before` and all that it feeds."""
    for connection in flowgraph["connections"]:
        if connection[0] == before:
            connection[0] = name
    connect(flowgraph, before, name)


def merge(flowgraph: Flowgraph, other: Flowgraph, shared: Collection[str], prefix: str, below: int) -> None:
    """Add the blocks of `other`, further down. Those that are not `shared` get `prefix` before their name."""
    blocks = [block for block in other["blocks"] if block["name"] not in shared]
    names = "|".join(re.escape(block["name"]) for block in blocks)
    # A quoted literal is matched first, so that a user's text inside it stays as it is.
    name_or_text = re.compile(rf"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|\b(?:{names})\b""")

    def renamed(expression: str) -> str:
        return name_or_text.sub(lambda found: found[1] or prefix + found[0], expression)

    for block in blocks:
        x, y = block["states"]["coordinate"]
        parameters = {key: renamed(value) for key, value in block["parameters"].items()}
        add_block(flowgraph, prefix + block["name"], block["id"], parameters, (x, y + below))
    for source, output, sink, port in other["connections"]:
        flowgraph["connections"].append([renamed(source), output, renamed(sink), port])

"""Every public name says what it takes and returns, and has an example that runs.

Examples may use `ddsdr`, `np` and `flowgraph_blocks` without importing them.
"""

import ast
import doctest
import functools
import importlib.util
import inspect
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import ddsdr
import flowgraph_blocks
from ddsdr.measure.inputs.options import MeasureOptions
from ddsdr.receiver import rows

_SCHEDULERS_OWN = {"work"}


class Entry(NamedTuple):
    name: str
    text: str
    arguments: list[str]
    returns: bool
    owner: str = ""  # the class's docstring, whose example may show this member


def _definition(node, name, owner=""):
    """Read from the source, so that the blocks are checked where GNU Radio is absent."""
    text = ast.get_docstring(node) or ""
    if isinstance(node, ast.FunctionDef):
        is_property = any("property" in ast.unparse(each) for each in node.decorator_list)
        returns = ast.unparse(node.returns) != "None" and not is_property
        yield Entry(name, text, _arguments(node), returns, owner)
        return
    arguments = [each.target.id for each in node.body if isinstance(each, ast.AnnAssign)]
    methods = {each.name: each for each in node.body if isinstance(each, ast.FunctionDef)}
    yield Entry(name, text, _arguments(methods["__init__"]) if "__init__" in methods else arguments, False)
    for member, method in methods.items():
        if not member.startswith("_") and member not in _SCHEDULERS_OWN:
            yield from _definition(method, f"{name}.{member}", text)


def _arguments(function):
    found = [each for each in ast.walk(function.args) if isinstance(each, ast.arg)]
    return [each.arg for each in found if each.arg not in ("self", "cls")]


@functools.cache
def _statements(module):
    return ast.parse(Path(importlib.util.find_spec(module).origin).read_text(encoding="utf-8")).body


def _node(module, name):
    return next(node for node in _statements(module) if getattr(node, "name", None) == name)


def _entries():
    body = _statements(rows.__name__)
    at = next(index for index, node in enumerate(body) if ast.unparse(node).startswith("ROW ="))
    yield Entry("ROW", body[at + 1].value.value, list(ddsdr.ROW.names), False)
    for name in sorted({*ddsdr.__all__} - {"ROW"}):
        yield from _definition(_node(getattr(ddsdr, name).__module__, name), name)
    for name, module in flowgraph_blocks._MODULES.items():
        yield from _definition(_node(f"flowgraph_blocks.{module}", name), f"flowgraph_blocks.{name}")


ENTRIES = list(_entries())


def _described(text):
    sections = re.findall(r"(?m)^(?:Args|Attributes):\n((?: {4}.*\n?)+)", text)
    heads = re.findall(r"(?m)^ {4}([\w, ]+): \S", "".join(sections))
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_a_public_name_describes_its_arguments_and_result_and_is_in_an_example(entry):
    assert entry.text
    assert _described(entry.text) >= {name for name in entry.arguments if not name.startswith("_")}
    assert "\nReturns:\n" in entry.text or not entry.returns
    examples = doctest.DocTestParser().get_examples(f"{entry.text}\n\n{entry.owner}")
    code = "".join(example.source for example in examples)
    short = entry.name.rpartition(".")[2]
    is_result = "\nAttributes:\n" in entry.text  # made by a function, so the example need not name it
    assert re.search(rf"\.{short}\b", code) or (is_result and code)


def test_every_keyword_option_is_described_under_a_public_name():
    text = inspect.getdoc(ddsdr.Receiver) + inspect.getdoc(ddsdr.track)
    assert [name for name in MeasureOptions.__annotations__ if f"`{name}`" not in text] == []


def test_no_public_function_takes_untyped_keywords():
    for name in ddsdr.__all__:
        value = getattr(ddsdr, name)
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            for each in inspect.signature(value).parameters.values():
                assert each.kind is not each.VAR_KEYWORD or each.annotation.startswith("Unpack["), name


@pytest.mark.filterwarnings("error::ddsdr.DdsdrWarning")
@pytest.mark.parametrize(
    "entry", [each for each in ENTRIES if ">>>" in each.text], ids=lambda each: each.name
)
def test_the_example_runs_and_prints_what_it_shows(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if entry.name.startswith("flowgraph_blocks."):
        monkeypatch.setenv("HOME", str(tmp_path))  # GNU Radio writes there
        pytest.importorskip("gnuradio.gr")
    names = {"ddsdr": ddsdr, "np": np, "flowgraph_blocks": flowgraph_blocks}
    example = doctest.DocTestParser().get_doctest(entry.text, names, entry.name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        example, out=report.append
    )
    assert outcome.attempted and not outcome.failed, "".join(report)

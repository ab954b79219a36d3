"""Each folder imports only from those above it."""

import ast
import dataclasses
import re
from pathlib import Path

import pytest

import clsebayes as cb

LAYERS = ["data", "models", "estimation", "bayes", "comparison", "studies", "qpcr", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_none_below_it(layer):
    below = {f"clsebayes.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    files = list((Path(cb.__file__).parent / layer).glob("*.py"))
    imported = {
        (file.name, ".".join(f"{node.module}.{alias.name}".split(".")[:2]))
        for file in files
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert files
    assert {each for each in imported if each[1] in below} == set()


def test_the_reference_lists_every_public_name():
    reference = (Path(__file__).parent.parent / "docs/api.md").read_text()
    listed = {line.rsplit(".", 1)[1] for line in reference.splitlines() if line.startswith(":::")}
    public = {*cb.__all__, *cb.models.__all__, *cb.qpcr.__all__, *cb.math.__all__}
    assert public - listed == {"math", "models", "qpcr"}


@pytest.mark.parametrize(
    "kind", [cb.Fit, cb.Model, cb.Comparison, cb.Study, cb.qpcr.Quantification]
)
def test_every_attribute_without_an_underscore_is_documented(kind):
    reference = (Path(__file__).parent.parent / "docs/api.md").read_text()
    members = re.search(rf"\.{kind.__name__}\n +options:\n +members: \[(.*)\]", reference)[1]
    described = re.findall(r"^ {0,4}(\w+(?:, \w+)*)$", kind.__doc__, re.MULTILINE)
    known = set(", ".join([members, *described]).split(", "))
    offered = {*dir(kind), *(each.name for each in dataclasses.fields(kind))}
    assert {name for name in offered if not name.startswith("_")} <= known

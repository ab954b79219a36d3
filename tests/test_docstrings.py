"""Everything in the API reference is documented in full, and its examples run."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import clsebayes as cb

REFERENCE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
ENTRY = re.compile(r"^::: (\S+)(?:\n +options:\n +members: \[(.*)\])?", re.MULTILINE)


def listed():
    """Yield each name in the reference with its object, and then those of its members."""
    for name, members in ENTRY.findall(REFERENCE):
        owner = pkgutil.resolve_name(name)
        yield name, owner
        for member in re.findall(r"\w+", members):
            yield f"{name}.{member}", getattr(owner, member, None)


def section(item, title):
    """Return the text under a heading of a numpy-style docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def described(item, *titles):
    """Return the names that have a description under these headings."""
    text = "\n".join(section(item, title) for title in titles)
    headings = re.findall(r"^([^\s:][^\n:]*).*\n +\S", text, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(headings)))


def arguments(item):
    names = inspect.signature(item).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


PUBLIC = dict(listed())
FUNCTIONS = [
    name for name, item in PUBLIC.items() if inspect.isfunction(item) or inspect.ismethod(item)
]
# The classes that users build themselves; the others are results.
BUILT = ["clsebayes.Model", "clsebayes.Parameter", "clsebayes.Law", "clsebayes.Nuisance"]
ENTRY_POINTS = [
    "clsebayes.Model",
    "clsebayes.Model.from_formula",
    "clsebayes.Model.simulate",
    *(
        f"{module.__name__}.{name}"
        for module in (cb, cb.models, cb.qpcr)
        for name in module.__all__
        if inspect.isfunction(getattr(module, name))
    ),
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_exactly_its_arguments(name):
    # A class may list, once, the arguments that mean the same in all its methods.
    owner = PUBLIC.get(name.rpartition(".")[0])
    shared = re.findall(r"^- `(\w+)`: \S", inspect.getdoc(owner) if owner else "", re.MULTILINE)
    own, wanted = described(PUBLIC[name], "Parameters"), arguments(PUBLIC[name])
    assert wanted - set(shared) <= own <= wanted


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_what_it_returns(name):
    returns_nothing = inspect.signature(PUBLIC[name]).return_annotation in (None, "None")
    in_first_line = re.match("Return|Say whether|Draw|.* and return ", inspect.getdoc(PUBLIC[name]))
    assert returns_nothing or in_first_line or section(PUBLIC[name], "Returns").strip()


@pytest.mark.parametrize("name", BUILT)
def test_a_class_describes_its_arguments(name):
    assert described(PUBLIC[name], "Parameters", "Attributes") == arguments(PUBLIC[name])


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_entry_function_or_model_has_an_example_with_output(name):
    examples = doctest.DocTestParser().get_examples(section(PUBLIC[name], "Examples"))
    assert any(each.want and not each.options.get(doctest.SKIP) for each in examples)


@pytest.mark.parametrize(
    "name", [name for name, item in PUBLIC.items() if ">>>" in (inspect.getdoc(item) or "")]
)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The namespace is empty, so an example works when it is pasted into a new interpreter.
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)

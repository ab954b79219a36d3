"""The rules of the layout, checked on the source: see docs/architecture.md."""

import ast
import dataclasses
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import clsebayes as cb

ROOT = Path(cb.__file__).parent
# A folder imports only from those before it. The files beside them serve all.
LAYERS = [
    *("reporting", "data", "graph", "models", "estimation", "inference", "diagnostics"),
    *("forecasting", "fitting", "bayes", "comparison", "studies", "qpcr", "cli"),
]
MOST_FILES = 20
# The attributes of public classes that the package shares and that users should not see.
SHARED = {
    "_structure": "what a Model's functions read",
    "_traits": "the hooks of a built-in Model",
}
# Python and IPython chose these names.
NOT_PRIVATE = {"_replace", "_asdict", "_fields", "_make", "_repr_html_", "_exit"}
# The files that may lean on the internals of other packages.
FOREIGN = "bayes/internals/"


def name_of(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


PATHS = {name_of(path): path for path in sorted(ROOT.rglob("*.py"))}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in PATHS.items()}
FOLDERS = sorted({path.parent.relative_to(ROOT.parent) for path in PATHS.values()})


def imports(tree):
    """Return the modules of the package that a file imports, also late or only for types."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            named = [f"{node.module}.{each.name}" for each in node.names]
            found |= {each if each in PATHS else node.module for each in named}
    return found & set(PATHS)


def private_uses(tree):
    """Return the private names that a file imports, or reads from objects without defining them."""
    defined, used, imported = set(), set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), ctx=ast.Store(), attr=name):
                defined.add(name)
            case ast.Attribute(attr=name):
                used.add(name)
            case ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(value=str(name)), *_]):
                used.add(name)
            case ast.ImportFrom(module=module, names=names):
                imported |= {*module.split("."), *(each.name for each in names)}
    found = (used - defined) | imported
    return {name for name in found if re.match(r"_[^_]", name)} - NOT_PRIVATE


IMPORTS = {name: imports(tree) for name, tree in TREES.items()}


def test_the_readers_of_the_source_find_what_they_look_for():
    tree = ast.parse(
        "from clsebayes.models import model\n"
        "def late(fit, other):\n"
        "    from clsebayes.fitting.result import Fit, _hidden\n"
        "    return fit._state, other._mine(), getattr(fit, '_named'), fit.__dict__\n"
        "def _mine(): pass\n"
    )
    assert imports(tree) == {"clsebayes.models.model", "clsebayes.fitting.result"}
    assert private_uses(tree) == {"_hidden", "_state", "_named"}


def test_no_files_import_each_other_in_a_circle():
    # The sorter raises an error that lists the files of a circle.
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(PATHS)


def test_a_folder_imports_only_from_those_above_it():
    def level(module):
        top = module.split(".")[1:2]
        if top in ([], ["__main__"], ["math"]):
            return LAYERS.index("cli")  # the public face
        return LAYERS.index(top[0]) if top[0] in LAYERS else -1

    assert {folder.parts[1] for folder in FOLDERS if folder.parts[1:]} == set(LAYERS)
    upward = {
        (module, each)
        for module, found in IMPORTS.items()
        for each in found
        if level(each) > level(module)
    }
    assert upward == set()


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_a_folder_is_small_and_says_what_belongs_in_it(folder):
    files = [each for each in (ROOT.parent / folder).glob("*.py") if each.name != "__init__.py"]
    assert len(files) <= MOST_FILES
    first = (ast.get_docstring(TREES[".".join(folder.parts)]) or "").partition("\n")[0]
    assert first.endswith(".")


def test_no_file_uses_the_private_names_of_another():
    found = {
        (module, name)
        for module, tree in TREES.items()
        if not PATHS[module].relative_to(ROOT).as_posix().startswith(FOREIGN)
        for name in private_uses(tree)
    }
    assert {each for each in found if each[1] not in SHARED} == set()
    assert {name for _, name in found} >= set(SHARED)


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

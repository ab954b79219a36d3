"""No class, function or global of another library is replaced, in the source or at run time."""

import ast
import subprocess
import sys
from pathlib import Path

import clsebayes as cb

# What Python and PyTensor offer a program to set. The last adds a module of our own.
SETTINGS = {
    *("warnings.showwarning", "sys.unraisablehook"),
    *("os.environ['PYTENSOR_FLAGS']", "sys.modules[name]"),
}


def root_of(node):
    """Return the name at which a chain of attributes, items and `vars` or `type` calls begins."""
    match node:
        case ast.Attribute(value=inner) | ast.Subscript(value=inner):
            return root_of(inner)
        case ast.Call(func=ast.Name(id="vars" | "getattr" | "type"), args=[inner, *_]):
            return root_of(inner)
        case ast.Name(id=name):
            return name
    return None


def patches(source):
    """Return what a file assigns to, or deletes, within the names that it imports from others."""
    foreign, targets = set(), []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                foreign |= {name.asname or name.name.partition(".")[0] for name in names}
            case ast.ImportFrom(module=module, names=names) if not module.startswith("clsebayes"):
                foreign |= {name.asname or name.name for name in names}
            case ast.Attribute(ctx=use) | ast.Subscript(ctx=use) if not isinstance(use, ast.Load):
                targets.append(node)
            case ast.Call(func=ast.Name(id="setattr" | "delattr"), args=[owner, *_]):
                targets.append(owner)
            case ast.Call(func=ast.Attribute(attr="update", value=ast.Call() as namespace)):
                targets.append(namespace)
    return {ast.unparse(target) for target in targets if root_of(target) in foreign}


def test_the_reader_of_the_source_finds_each_form_of_a_patch():
    source = (
        "import numpy as np, pymc.util\n"
        "from numba.core import caching\n"
        "np.exp = vars(caching)['Cache'] = mine.exp = None\n"
        "setattr(pymc.Model, 'copy', None), vars(np).update(log=None)\n"
    )
    assert patches(source) == {"np.exp", "vars(caching)['Cache']", "pymc.Model", "vars(np)"}


def test_no_file_assigns_within_another_library():
    files = Path(cb.__file__).parent.rglob("*.py")
    patched = {(file.name, x) for file in files for x in patches(file.read_text(encoding="utf-8"))}
    assert {pair for pair in patched if pair[1] not in SETTINGS} == set()


SCRIPT = """
import importlib, pkgutil, sys, types
import arviz_stats.base, matplotlib.pyplot, numba.core.caching, nutpie, pymc
import pytensor.link.numba.dispatch

def code():
    "Return each function and class of the libraries' modules, and each method of those classes."
    spaces = {name: dict(getattr(x, "__dict__", {})) for name, x in [*sys.modules.items()]}
    for name, space in [*spaces.items()]:
        spaces |= {f"{name}.{key}": vars(x) for key, x in space.items() if type in type(x).__mro__}
    kinds = type, types.FunctionType, types.BuiltinFunctionType, property, classmethod, staticmethod
    return {
        f"{name}.{key}": x
        for name, space in spaces.items()
        for key, x in space.items()
        if issubclass(type(x), kinds) and not name.startswith(("clsebayes", "__m"))
    }

def is_ours(x):
    x = getattr(x, "fget", None) or getattr(x, "__func__", x)
    return str(getattr(x, "__module__", "")).startswith("clsebayes")

import clsebayes as cb
for module in pkgutil.walk_packages(cb.__path__, "clsebayes."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
fit = cb.fit(cb.models.GaltonWatson(), [20, 24, 31, 35], backend="numba")
cb.sample(fit, "exact", priors={"m": pymc.Gamma.dist(2, 1)}, seed=1)
containers = [x for x in vars(cb.to_pymc(fit)).values() if isinstance(x, dict | list)]
print([name for name, x in code().items() if is_ours(x)], [x for x in containers if is_ours(x)])
"""


def test_no_library_holds_our_code_after_a_compiled_fit_and_a_posterior():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout == "[] []\n", done.stderr

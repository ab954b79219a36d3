"""Print each lower bound in pyproject.toml as an exact pin, so that pip must install that one."""

import re
import sys
import tomllib
from pathlib import Path

if sys.version_info[:2] != (3, 11):
    sys.exit("The lowest versions are those for Python 3.11: make test-lowest PYTHON=python3.11")
project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
    if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
    elif ";" not in requirement:
        sys.exit(f"Give {requirement} a lower bound.")

"""A folder for PyTensor's compiled code, without which it cannot even be imported."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def ensure_writable() -> None:
    """Point PyTensor at a temporary folder if it could not write in its own.

    A folder that its file of settings may name, or one that it already uses, is left to it.
    """
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    named = re.findall(r"""\bbase_compiledir=['"]?([^,'"]+)""", flags)
    if "pytensor" in sys.modules or re.search(r"\bcompiledir=", flags):
        return
    with suppress(OSError, RuntimeError):
        if not named and ("PYTENSORRC" in os.environ or any(Path.home().glob(".pytensorrc*"))):
            return
        local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
        usual = Path(local, "PyTensor") if local else Path("~/.pytensor")
        if not _is_writable(Path(named[-1] if named else usual).expanduser().absolute()):
            folder = tempfile.mkdtemp(prefix="clsebayes-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            moved = f"base_compiledir='{Path(folder).as_posix()}'"
            os.environ["PYTENSOR_FLAGS"] = f"{flags},{moved}".lstrip(",")


def _is_writable(base: Path) -> bool:
    nearest = next(each for each in (base, *base.parents) if os.path.lexists(each))
    return os.path.isdir(nearest) and all(
        os.access(each, os.R_OK | os.W_OK | os.X_OK)
        for each in (nearest, *base.glob("compiledir_*"))
    )

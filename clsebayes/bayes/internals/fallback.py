"""Taking the public route when a package's undocumented parts have changed."""

from collections.abc import Callable
from typing import TypeVar

from clsebayes.errors import ClseBayesError, warn

Result = TypeVar("Result")


def attempt(direct: Callable[[], Result], package: str, instead: str) -> Result | None:
    """Return what `direct` gives. If it fails, warn what will happen `instead` and return None."""
    try:
        return direct()
    except (ClseBayesError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warn(
            f"This version of {package} does not work as clsebayes expects ({cause:.200}), so "
            f"{instead}. The posterior is the same, but sampling is slower."
        )
        return None

"""The command line: argument parsing and printing only."""

import atexit
import gc
import signal
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command that `arguments` name, by default those of the process, and exit."""
    if arguments is None:
        # Otherwise a fifth of a small fit goes on searching newly imported modules for garbage.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        # Imported here, so that Ctrl-C is as clean during start-up as after it. SciPy comes first:
        # under nested imports, its own loops can straddle two blocks of Python's frame stack, and
        # then map and free memory at every call.
        import scipy.special  # noqa: F401

        from clsebayes.cli.app import run

        run(arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)

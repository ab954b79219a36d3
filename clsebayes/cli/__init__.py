"""The command line: argument parsing and printing only."""

import sys
from collections.abc import Sequence

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command that `arguments` name, by default those of the process, and exit."""
    try:
        # Imported here, so that Ctrl-C is as clean during start-up as after it.
        from clsebayes.cli.app import run

        run(arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED)

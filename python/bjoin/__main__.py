"""The `bjoin` command."""

import signal
import sys

from bjoin._native import run_program


def main() -> None:
    # The shell handles Ctrl-C itself.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(run_program(sys.argv))


if __name__ == "__main__":
    main()

"""The `qhsri` command."""

import sys
import warnings
from collections.abc import Sequence

from botorch_qhsri._cli.arguments import parse
from botorch_qhsri._cli.commands import run, show
from botorch_qhsri._cli.report import printable
from botorch_qhsri._errors import EvaluationError

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv` (by default the process's own), and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: _say(f"warning: {message}")
            (run if arguments.command == "run" else show)(arguments)
    except KeyboardInterrupt:
        resumable = arguments.command == "run" and arguments.journal
        _say("interrupted." + (" The same command resumes the run." if resumable else ""))
        return _INTERRUPTED
    except EvaluationError as error:
        _say(f"error: {error}")
        return _FAILED
    except (ValueError, OSError, ImportError) as error:
        _say(f"error: {error}")
        return _BAD_INPUT
    return 0


def _say(message: str) -> None:
    print(printable(f"qhsri: {message}"), file=sys.stderr)

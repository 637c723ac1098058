"""The `qhsri` command. It imports torch only for the commands that use a model."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

import botorch_qhsri as package
from botorch_qhsri._study.cli.arguments import is_study, parse
from botorch_qhsri._study.sheets.cells import one_line, printable

_FAILED, _BAD_INPUT, _SIGNALLED = 1, 2, 128


class _Terminated(KeyboardInterrupt):
    """A signal that asks the process to end. Its argument is the signal's number."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv` (by default the process's own), and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    home = arguments.command if arguments.command in ("run", "show", "compare") else "sheets"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label that a console lacks is spelled out
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _signals_as_ctrl_c():
            command = getattr(import_module(f"{__name__}.{home}"), arguments.command)
            warnings.showwarning = lambda message, *where, **more: _say(f"warning: {message}")
            return command(arguments) or 0
    except KeyboardInterrupt as stop:
        resumable = arguments.command == "run" and (
            arguments.journal or is_study(arguments.function)
        )
        _say("interrupted." + (" The same command resumes the run." if resumable else ""))
        return _SIGNALLED + (stop.args[0] if isinstance(stop, _Terminated) else signal.SIGINT)
    except (ValueError, OSError, ImportError) as error:
        _say(f"error: {one_line(str(error))}")
        return _BAD_INPUT
    except MemoryError:
        _say("error: the memory ran out.")
        return _FAILED
    except package.EvaluationError as error:
        _say(f"error: {error}")
        return _FAILED


@contextmanager
def _signals_as_ctrl_c() -> Iterator[None]:
    """Treat a scheduler's SIGTERM, and a closed terminal, as Ctrl-C. `nohup` is respected."""

    def stop(number: int, frame: object) -> None:
        for own in numbers:  # a repeat must not cut the cleaning up short
            signal.signal(own, lambda *_: None)
        raise _Terminated(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in numbers if is_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _say(message: str) -> None:
    print(printable(f"qhsri: {message}"), file=sys.stderr)

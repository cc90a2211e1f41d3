"""The `satlock` command. Each subcommand parses, calls the API and prints.

Subcommands import what they need when they run, so that `--help` and `status` start at once.
"""

import atexit
import gc
import io
import os
import signal
import sys
import warnings

from satlock.interrupts import interruptible
from satlock_core.errors import InputError, SatlockError, SatlockWarning
from satlock_core.files.failures import describe, may_pass

_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def main() -> None:
    """Exit 0 on success, 1 on a failed run or verdict, 2 on bad input, and 130 on Ctrl-C."""
    _restart_in_utf8_mode()
    # Unwinding, unlike dying at once, stops any child process and removes temporary files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        _run_command()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except SatlockError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        package = (error.name or "satlock").partition(".")[0]
        if package.startswith("satlock"):
            raise
        print(
            f"error: this command needs {package}, which is not installed; "
            "run it on a full install (`pip install .`)",
            file=sys.stderr,
        )
        sys.exit(1)
    except OSError as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        sys.exit(2 if error.filename and not may_pass(error) else 1)
    except UnicodeEncodeError as error:
        text = error.object[max(0, error.start - 30) : error.end + 30]
        print(f"error: {text!a} cannot be written in {error.encoding}; rename it", file=sys.stderr)
        sys.exit(2)
    finally:
        for number in signal.SIGINT, signal.SIGTERM:  # one could only spoil the libraries' exits
            atexit.register(signal.signal, number, signal.SIG_IGN)


def _restart_in_utf8_mode() -> None:
    """Start again if the locale is ASCII, in which no argument or path could hold an accent.

    Python does this by itself unless it is told not to. The output stays ASCII.
    """
    arguments = sys.argv[1:]
    is_own_process = arguments and sys.orig_argv[-len(arguments) :] == arguments
    if sys.getfilesystemencoding() == "ascii" and is_own_process:
        environment = {"PYTHONIOENCODING": "ascii:surrogateescape", **os.environ}
        os.execve(sys.executable, [sys.executable, "-Xutf8", *sys.orig_argv[1:]], environment)


@interruptible
def _run_command() -> None:
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest, **more: (
        f"warning: {message}\n"
        if category is SatlockWarning
        else usual(message, category, *rest, **more)
    )
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal must not cost the result
        sys.stdout.reconfigure(errors="backslashreplace")
    # Loading the libraries makes many objects and little garbage. By default Python would search
    # them for cycles again and again, and once more at the exit: a fifth of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    from satlock.cli.commands import app  # slow enough to import that Ctrl-C may come meanwhile

    app(prog_name="satlock")

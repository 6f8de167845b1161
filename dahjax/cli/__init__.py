"""The `dahjax` command. Nothing heavy is imported until a command has work to do."""

import atexit
import errno
import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

from dahjax.cli.parser import command_parser
from dahjax.errors import FitError, InputError


class _Terminated(KeyboardInterrupt):
    """SIGTERM, with which a scheduler asks a job to save its work and leave."""


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the saving short
    raise _Terminated


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. It exits with 2 for bad input, 1 for a failure, 130 after Ctrl-C, 143 after SIGTERM."""
    parser = command_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 0
    if arguments is None:
        # The process is ours. Imports and tracing make many lasting objects, not worth sweeping.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        if options.command == "design":
            signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label that the terminal cannot show must not end the run
            stream.reconfigure(errors="backslashreplace")
    code = _run(options)
    if code and arguments is None and getattr(options, "distributed", False):
        os._exit(code)  # JAX's own way out waits minutes for the other processes
    return code


def _run(options: Namespace) -> int:
    resume = " Run the same command again to resume." if options.command == "design" else ""
    try:
        answer = options.run(options)
    except (InputError, FitError) as error:
        return _failed(str(error), 2 if isinstance(error, InputError) else 1)
    except ConnectionError as error:
        return _failed(f"{error}{resume}", 1)
    except KeyboardInterrupt as error:
        return _failed(f"interrupted.{resume}", 143 if isinstance(error, _Terminated) else 130)
    try:
        print(answer, flush=True)
    except OSError as error:  # the reader, such as `head`, has gone, and the files are written
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _failed(message: str, code: int) -> int:
    print(f"dahjax: {message}", file=sys.stderr, flush=True)
    return code

"""The `dahjax` command. Nothing heavy is imported until a command has work to do."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from dahjax.cli.parser import command_parser
from dahjax.errors import FitError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for bad input, 1 for a failed fit and 130 after Ctrl-C."""
    parser = command_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 0
    if arguments is None:
        # The process is ours. Imports and tracing make many lasting objects, not worth sweeping.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label that the terminal cannot show must not end the run
            stream.reconfigure(errors="backslashreplace")
    try:
        print(options.run(options), flush=True)
    except (InputError, FitError) as error:
        print(f"dahjax: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # the reader, such as `head`, has gone, and the files are written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        advice = " Run the same command again to resume." if options.command == "design" else ""
        print(f"dahjax: interrupted.{advice}", file=sys.stderr)
        return 130
    return 0

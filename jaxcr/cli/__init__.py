"""The command line. Results go to standard output; progress and errors to standard error."""

import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxcr.cli.advice import with_flags
from jaxcr.cli.arguments import build_parser
from jaxcr.cli.outputs import remember
from jaxcr.cli.startup import hurry, leave
from jaxcr.errors import DataError, ModelError


def run() -> NoReturn:
    """As a process of its own."""
    if sys.argv[1:2] not in (["fit"], ["demo"], ["check"], ["compare"], ["report"]):
        sys.exit(main())
    hurry()
    leave(main())


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 130 for Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A label may not suit the console.
    os.environ["MPLBACKEND"] = "agg"  # Pictures only go to files.
    try:
        from jaxcr.cli import commands, saved_fits

        home = commands if hasattr(commands, arguments.command) else saved_fits
        getattr(home, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, ModelError, OSError) as error:
        print(f"jaxcr: error: {with_flags(str(error))}", file=sys.stderr)
        if isinstance(error, DataError) and "= " in f"{error} ".replace("=.", "= "):
            print("On the command line, an argument name= is --name.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxcr: interrupted", file=sys.stderr)
        return 130
    finally:
        remember(arguments)
    return 0

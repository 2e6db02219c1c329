"""The `fem-epi` program: picks the command and turns errors into messages and exit statuses."""

import argparse
import atexit
import gc
import io
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from importlib import import_module

from fem_epi import __version__
from fem_epi.errors import InputError, SolverError
from fem_epi.parallel.launch import current_launch

# Each is a module here with a docstring, EXAMPLE, add_arguments(parser) and execute(arguments).
COMMANDS: tuple[str, ...] = (
    "new",
    "models",
    "check",
    "run",
    "eigen",
    "stability",
    "sweep",
    "fit",
    "compare",
    "sensitivity",
    "optimise",
    "mesh",
    "report",
    "view",
    "export",
    "verify",
)

BAD_INPUT, FAILED, INTERRUPTED = 2, 3, 130
_YOUNG_OBJECTS = 50_000  # between two searches; Python takes 700 or 2,000


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fem-epi",
        description="Simulate reaction-diffusion epidemic models on any mesh, and judge their stability.",
        epilog="example:\n  fem-epi new outbreak --from lombardy-outbreak\n  fem-epi run outbreak",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fem-epi {__version__}")
    _add_shared_flags(parser, default=False)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"fem_epi.cli.{name}")
        command = commands.add_parser(
            name,
            aliases=getattr(module, "ALIASES", ()),
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        _add_shared_flags(command, default=argparse.SUPPRESS)
        command.set_defaults(execute=module.execute)
    return parser


def _add_shared_flags(parser: argparse.ArgumentParser, default: object) -> None:
    parser.add_argument("--json", action="store_true", default=default, help="print one JSON document")
    parser.add_argument("--debug", action="store_true", default=default, help="show tracebacks")


def main(argv: Sequence[str] | None = None) -> int:
    _tolerate_narrow_encodings()
    if argv is None:  # the process is our own
        _collect_less_garbage()
    launch = current_launch()
    arguments = _parsed_silently(argv) if launch and launch.rank else build_parser().parse_args(argv)
    if arguments is None:
        return 0
    if launch is None:
        return _reported(arguments, partial(arguments.execute, arguments))
    from fem_epi.cli import launched

    return launched.execute(arguments, launch, partial(_reported, arguments))


def _parsed_silently(argv: Sequence[str] | None) -> argparse.Namespace | None:
    """Under mpiexec, rank 0 alone prints the help or the complaint."""
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return build_parser().parse_args(argv)
    except SystemExit:
        return None


def _reported(arguments: argparse.Namespace, action: Callable[[], int | None]) -> int:
    try:
        return action() or 0
    except KeyboardInterrupt as interruption:
        return _fail(f"interrupted. {interruption}", INTERRUPTED, arguments.debug)
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT, arguments.debug)
    except SolverError as error:
        return _fail(f"failed: {error}", FAILED, arguments.debug)
    except MemoryError:
        return _fail("failed: out of memory. Use a coarser mesh.", FAILED, arguments.debug)
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        mend = "Check the path, its permissions and the free space."
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {place}{error.strerror or error}. {mend}", BAD_INPUT, arguments.debug)


def _collect_less_garbage() -> None:
    """Searching libraries for cycles, as they load and at the exit, is a sixth of a short run."""
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


def _tolerate_narrow_encodings() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _fail(message: str, status: int, debug: bool) -> int:
    if debug:
        traceback.print_exc()
    print(f"fem-epi: {message}".rstrip(), file=sys.stderr)
    return status

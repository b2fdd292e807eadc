"""The ``heterofuse`` command: its arguments, and one-line errors."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from heterofuse.cli.options import add_data_options, add_model_options
from heterofuse.errors import HeterofuseWarning


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each command names the module of ``cli`` whose function of the same name runs it."""
    parser = _Parser(prog="heterofuse", description="Find the components that tables on the same samples share.")
    parser.add_argument("--version", action="version", version=f"heterofuse {version('heterofuse')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, module: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        command.set_defaults(module=module)
        command.add_argument("--quiet", "-q", action="store_true", help="print only warnings and errors")
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return command

    demo = add("demo", "fit", "fit simulated data, and show the structure found beside the true one")
    demo.add_argument("--out", type=Path, metavar="DIR", help="also write the results to this folder")
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the simulation")

    fit = add("fit", "fit", "fit tables, or the model that a TOML file describes")
    fit.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="the folder for the results (default: results)"
    )
    add_data_options(fit)
    add_model_options(fit)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("always", category=HeterofuseWarning)
        try:
            getattr(import_module(f"heterofuse.cli.{arguments.module}"), arguments.command)(arguments)
        except KeyboardInterrupt:
            _say("error", "Interrupted. Earlier results are untouched.")
            return 130
        except BrokenPipeError:
            return 141
        except (ValueError, OSError, MemoryError, ImportError) as error:
            if arguments.debug:
                raise
            _say("error", str(error) or "Out of memory. Use sparse input, or fewer features.")
            return 1
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", str(message))


def _say(level: str, message: str) -> None:
    print(f"{level}: {' '.join(message.splitlines())}", file=sys.stderr)

"""The entry point."""

import gc
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from bayes_pwr import process
from bayes_pwr.cli import analysis, designs, setup, studies
from bayes_pwr.errors import InputError, held_warnings
from bayes_pwr.version import __version__

# In the order of --help.
_COMMANDS = (
    setup.example,
    setup.init,
    setup.check,
    analysis.analyze,
    analysis.compare,
    analysis.sensitivity,
    analysis.interim,
    analysis.show,
    designs.size,
    studies.simulate,
    studies.reproduce,
)


def _first_sentence(docstring: str | None) -> str:
    sentences = (docstring or "").split(". ")
    return sentences[0].rstrip(".") + "."


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in _COMMANDS:
    register = app.command(short_help=_first_sentence(command.__doc__))
    register(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bayes-pwr {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The Bayesian win ratio for prioritised composite endpoints with censored or missing outcomes.

    Start with: bayes-pwr example pbc demo
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends it with one line and the status 2."""
    # A narrow output encoding must not turn a finished analysis into a crash.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        # Each command prints its result's warnings itself.
        with held_warnings():
            app(arguments, prog_name="bayes-pwr")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = error.filename or "Input or output failed"
        reason = error.strerror or error
        print(f"Error: {place}: {reason}.", file=sys.stderr)
        sys.exit(2)


def run() -> None:
    """Run the command as a process of its own.

    Importing and compiling make millions of objects that all stay alive, so collecting often, or once more at exit,
    costs seconds and frees nothing.
    """
    gc.set_threshold(500_000)
    process.is_ours = True
    try:
        main()
    finally:
        process.is_ours = False
        gc.freeze()

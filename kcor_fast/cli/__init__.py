"""The `kcor` command. Commands import the engine inside their bodies, to keep `--help` quick."""

import gc
import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from ..core import __version__
from ..core.errors import OUT_OF_MEMORY, KcorError, as_written, is_out_of_memory, naming_flags
from ..runtime import progress
from ..runtime.threads import GC_THRESHOLD
from .options import Command, Group
from .registries import batch, combine
from .robustness import control, doses, sensitivity, windows
from .run import aggregate, demo, report, run
from .simulation import simulate, sweep, synth
from .terminal import ignore_output_errors, progress_bar, say, say_wrapped

app = typer.Typer(
    name="kcor",
    cls=Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kcor-fast {__version__}")
        raise typer.Exit


@app.callback()
def _kcor(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Compare the mortality of fixed cohorts after removing gamma-frailty depletion (KCOR).

    The results describe the data. They are not causal effects.
    """


_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Start here": [demo, windows, run],
    "Single steps of run --full": [sensitivity, control, doses],
    "Redraw and share": [report, aggregate],
    "Several registries": [batch, combine],
    "Study the method": [synth, simulate, sweep],
}
for _group, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(cls=Command, rich_help_panel=_group)(_command)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say_wrapped(record.getMessage())


_NOTICES = _Notices()


def main() -> None:
    # Garbage collection during imports and at exit would take a fifth of a short run's time.
    gc.set_threshold(GC_THRESHOLD)
    # The matrices are tiny, and idle BLAS threads would use the CPU while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    ignore_output_errors()
    for package in ("kcor_fast", "kcor_kernels"):
        logging.getLogger(package).addHandler(_NOTICES)
        logging.getLogger(package).setLevel(logging.INFO)
    try:
        with naming_flags(), progress.shown_on(progress_bar):
            app(prog_name="kcor")
    except BaseException as error:  # a panic of polars is no Exception
        if is_out_of_memory(error):
            say_wrapped(f"Error: {OUT_OF_MEMORY}")
        elif isinstance(error, KcorError):
            say(f"Error: {as_written(error)}")
        else:
            raise
        sys.exit(2)
    finally:
        gc.freeze()

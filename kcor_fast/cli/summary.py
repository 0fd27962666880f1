"""A run's whole document in the terminal."""

from ..report.run.page import Command, document
from ..report.view import views
from ..results.result import Result
from .terminal import show


def show_summary(result: Result, command: Command) -> None:
    show(document(views(result), command=command), verbose=True)

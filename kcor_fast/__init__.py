"""KCOR: compare the mortality of fixed cohorts after removing gamma-frailty depletion.

Only the names in `__all__` are public. They load on first use, so that `kcor --help` does not
wait for numba or polars.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from .analysis.run import analyze
    from .errors import KcorError
    from .inputs import read
    from .result import Result
    from .robustness.control import control
    from .robustness.sensitivity import sensitivity
    from .robustness.windows import windows
    from .settings import Settings
    from .simulation.draw import simulate
    from .simulation.sweeps import sweep
    from .table import CohortTable

_HOMES = {
    "CohortTable": "table",
    "KcorError": "errors",
    "Result": "result",
    "Settings": "settings",
    "analyze": "analysis.run",
    "control": "robustness.control",
    "read": "inputs",
    "sensitivity": "robustness.sensitivity",
    "simulate": "simulation.draw",
    "sweep": "simulation.sweeps",
    "windows": "robustness.windows",
}

__all__ = [
    "CohortTable",
    "KcorError",
    "Result",
    "Settings",
    "__version__",
    "analyze",
    "control",
    "read",
    "sensitivity",
    "simulate",
    "sweep",
    "windows",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__

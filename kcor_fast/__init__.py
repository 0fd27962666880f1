"""KCOR: compare the mortality of fixed cohorts after removing gamma-frailty depletion.

Only the names in `__all__` are public. They load on first use, so that `kcor --help` does not
wait for numba or polars.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core import __version__

if TYPE_CHECKING:
    from .analysis.run import analyze
    from .cohorts.table import CohortTable
    from .core.errors import KcorError
    from .engine.arrays import estimate
    from .inputs.dispatch import read
    from .registries.batch import batch
    from .registries.combine import combine
    from .results.result import Result
    from .robustness.control import control
    from .robustness.doses import doses
    from .robustness.sensitivity import sensitivity
    from .robustness.study import windows
    from .settings import Settings
    from .simulation.draw import draw, simulate
    from .simulation.sweep import sweep

_HOMES = {
    "CohortTable": "cohorts.table",
    "KcorError": "core.errors",
    "Result": "results.result",
    "Settings": "settings",
    "analyze": "analysis.run",
    "batch": "registries.batch",
    "combine": "registries.combine",
    "control": "robustness.control",
    "doses": "robustness.doses",
    "draw": "simulation.draw",
    "estimate": "engine.arrays",
    "read": "inputs.dispatch",
    "sensitivity": "robustness.sensitivity",
    "simulate": "simulation.draw",
    "sweep": "simulation.sweep",
    "windows": "robustness.study",
}

__all__ = [
    "CohortTable",
    "KcorError",
    "Result",
    "Settings",
    "__version__",
    "analyze",
    "batch",
    "combine",
    "control",
    "doses",
    "draw",
    "estimate",
    "read",
    "sensitivity",
    "simulate",
    "sweep",
    "windows",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Importing numba and polars makes much work for the garbage collector, and no garbage.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    finally:
        if was_collecting:
            gc.enable()


def __dir__() -> list[str]:
    return __all__

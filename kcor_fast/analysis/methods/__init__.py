"""One module for each solver that a record in `settings.methods` can name."""

from functools import cache
from importlib import import_module
from typing import Protocol, cast

from kcor_kernels.jit import Floats

from ..lanes import Fit, Lanes
from ..plan import Plan
from .linear_model import LinearModel


class SolverModule(Protocol):
    def fit(self, lanes: Lanes, plan: Plan, out: Fit) -> None:
        """Fit the lanes whose code is OK: fill in k, the raw θ, `fitted` and NOT_CONVERGED."""

    def derivatives(self, linear: LinearModel, plan: Plan) -> tuple[Floats, Floats]:
        """Those of log k and of θ by each week's hazard, as [cohort, t]."""


@cache
def solver_module(name: str) -> SolverModule:
    return cast(SolverModule, import_module(f"{__name__}.{name}"))

"""The estimators, one record each. Nothing else in the package tests a method's name."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Method:
    """The properties in which the estimators differ.

    `solver` names its fit and its derivatives in `engine.fit`.
    It is only a name, so that settings can be checked without loading the kernels.
    """

    solver: str
    # The baseline hazard is Gompertz with the slope `gamma`, or else linear with `baseline_trend`.
    gompertz: bool = True
    # Defaults for the settings of the same names. If k_source is None, that setting has no effect.
    anchor: str = "window"
    wave_style: str = "whole"
    k_source: str | None = None
    max_iterations: int = 200
    # Convergence tolerance for bootstrap replicates.
    replicate_tolerance: float = 2e-3
    needs_counts: bool = False
    has_delta_interval: bool = False
    fits_cumulative: bool = False
    fits_before_wave_correction: bool = False
    keeps_theta_at_bound: bool = False
    counts_empty_weeks_in_rmse: bool = False
    # For the delta iteration: whether differences between offsets are tested and clipped at 0, and
    # how many weeks before a quiet window its offset is read.
    clips_offset_steps: bool = False
    offset_lead: int = 0


_DELTA_ITERATION = Method(solver="delta_iteration", k_source="auto")

# The method behind the cross-check, the age mix and the reading if selection fades.
LIKELIHOOD = "mle"
DEFAULT_METHOD = "v7.5"

METHODS = {
    DEFAULT_METHOD: _DELTA_ITERATION,
    "v7.5-reference": replace(
        _DELTA_ITERATION,
        anchor="point",
        wave_style="excess",
        k_source="anchor",
        max_iterations=25,
        fits_before_wave_correction=True,
        counts_empty_weeks_in_rmse=True,
        clips_offset_steps=True,
        offset_lead=1,
    ),
    "v6": Method(solver="cumulative_squares", gompertz=False, anchor="point", fits_cumulative=True),
    LIKELIHOOD: Method(
        solver="likelihood",
        replicate_tolerance=2e-2,
        needs_counts=True,
        has_delta_interval=True,
        keeps_theta_at_bound=True,
    ),
}

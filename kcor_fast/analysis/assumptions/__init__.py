"""kcor under other assumptions: without a correction, at other wave factors, if selection fades."""

from dataclasses import dataclass

from kcor_kernels.jit import Floats

from ..estimate import Estimate
from .correction_steps import CorrectionSteps, correction_steps
from .selection import Selection, fading_selection
from .wave_factor import log_kcor_by_factor


@dataclass(frozen=True, eq=False)
class OtherReadings:
    """kcor under other assumptions. `by_wave_factor` is its log [factor, contrast]."""

    steps: CorrectionSteps
    selection: Selection | None
    by_wave_factor: Floats


def other_readings(estimate: Estimate, *, summary_only: bool = False) -> OtherReadings:
    """`summary_only` leaves out the cross-check by `mle`, and the other wave factors."""
    cross_check = estimate.cohorts.has_counts and estimate.plan.settings.diagnostics
    return OtherReadings(
        correction_steps(estimate, cross_check and not summary_only),
        fading_selection(estimate),
        log_kcor_by_factor(estimate, is_wanted=not summary_only),
    )

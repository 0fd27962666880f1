"""What the fits share: their limits, and one safeguarded Newton step."""

from typing import NamedTuple

from .jit import helper

# A bracket's ends before any point on that side has been tried.
NO_LOW = -1.0
NO_HIGH = 1e300


class Solver(NamedTuple):
    theta_max: float
    tolerance: float
    max_iterations: int


@helper
def newton_step(
    x: float, slope: float, curvature: float, low: float, high: float, x_max: float, tiny: float
) -> tuple[float, float, float, bool]:
    """The next x in [0, x_max] on the way to slope = 0, the new bracket, and whether x is done.

    A step that would leave the bracket, or is NaN, becomes a bisection.
    """
    low = x if slope < 0.0 else low
    high = high if slope < 0.0 else x
    proposal = x - slope / curvature
    proposal = 0.0 if proposal < 0.0 else proposal
    proposal = x_max if proposal > x_max else proposal
    usable = ((low < proposal) & (proposal < high)) | (abs(proposal - x) < tiny)
    middle = 0.5 * ((low if low > 0.0 else 0.0) + (high if high < x_max else x_max))
    proposal = proposal if usable else middle
    return proposal, low, high, abs(proposal - x) < tiny

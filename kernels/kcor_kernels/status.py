"""How a fit ended, as a code for each lane. The fits skip lanes whose code is not OK."""

import math
from typing import NamedTuple

from .jit import Floats, Ints, kernel
from .lanes import LANES, lane_zeros

OK = 0
AT_BOUND = 1
FIRST_WINDOW = 2
NEGATIVE_OFFSET = 3
BAD_FIT = 4
GOMPERTZ_UNIDENTIFIABLE = 5
DEGENERATE = 6
NOT_CONVERGED = 7
FEW_DEATHS = 8
NO_ANCHOR_DEATHS = 9
FEW_WEEKS = 10
EMPTY = 11
# The codes are in order of severity. These are the last with θ applied, and with a fit tried.
LAST_APPLIED, LAST_TRIED = FIRST_WINDOW, NOT_CONVERGED

STATUS_AND_REASON = (
    ("OK", None),
    ("AT_BOUND", "THETA_AT_MAXIMUM"),
    ("INSUFFICIENT_SIGNAL", "DELTA_INAPPLICABLE"),
    ("INSUFFICIENT_SIGNAL", "DELTA_INAPPLICABLE"),
    ("INSUFFICIENT_SIGNAL", "BAD_FIT"),
    ("INSUFFICIENT_SIGNAL", "GOMPERTZ_UNIDENTIFIABLE"),
    ("INSUFFICIENT_SIGNAL", "DEGENERATE"),
    ("NOT_CONVERGED", "OUT_OF_ITERATIONS"),
    ("INSUFFICIENT_DEATHS", "FEW_QUIET_DEATHS"),
    ("NOT_IDENTIFIED", "NO_ANCHOR_DEATHS"),
    ("NOT_IDENTIFIED", "FEW_QUIET_WEEKS"),
    ("NOT_IDENTIFIED", "EMPTY_COHORT"),
)

MIN_FIRST_RUN_WEEKS = 3

# The rows of a `fit` array, which is [row, block, LANES].
K, THETA_RAW, THETA, ITERATIONS, QUIET_DEATHS, RELATIVE_RMSE = range(6)
FIT_ROWS = 6


class FitRules(NamedTuple):
    theta_max: float
    max_rmse: float
    # Under this k, a θ at its maximum means that depletion cannot show beside the Gompertz slope.
    smallest_informative_k: float
    count_empty_weeks: bool  # in the relative RMSE
    keep_at_bound: bool
    keep_first_window: bool  # after a negative offset


@kernel
def screen(
    at_risk: Floats,
    deaths: Floats,
    hazard: Floats,
    growth: Floats,
    quiet: Ints,
    first_run_weeks: int,
    anchor: Ints,
    min_deaths: float,
    fit: Floats,
    code: Ints,
) -> None:
    """Start `fit` and `code`: count quiet deaths, and take k as the mean of h/g in `anchor`.

    A method without anchor weeks passes none. Weeks after a lane has died out do not count.
    """
    for block in range(len(hazard)):
        quiet_deaths = lane_zeros()
        level = lane_zeros()
        for t in quiet:
            for lane in range(LANES):
                h, d = hazard[block, t, lane], deaths[block, t, lane]
                quiet_deaths[lane] += d if h == h else 0.0
        for t in anchor:
            for lane in range(LANES):
                level[lane] += hazard[block, t, lane] / growth[t]
        for lane in range(LANES):
            if not at_risk[block, 0, lane] > 0:
                verdict = EMPTY
            elif first_run_weeks < MIN_FIRST_RUN_WEEKS or math.isnan(
                hazard[block, quiet[MIN_FIRST_RUN_WEEKS - 1], lane]
            ):
                verdict = FEW_WEEKS
            elif len(anchor) and not level[lane] > 0:
                verdict = NO_ANCHOR_DEATHS
            elif quiet_deaths[lane] < min_deaths or quiet_deaths[lane] == 0:
                verdict = FEW_DEATHS
            else:
                verdict = OK
            code[block, lane] = verdict
            fit[K, block, lane] = level[lane] / len(anchor) if verdict <= FEW_DEATHS else math.nan
            fit[THETA_RAW, block, lane] = 0.0 if verdict == OK else math.nan
            fit[ITERATIONS, block, lane] = 0.0
            fit[QUIET_DEATHS, block, lane] = quiet_deaths[lane]


@kernel
def judge(
    hazard: Floats,
    fitted: Floats,
    weeks: Ints,
    rules: FitRules,
    fit: Floats,
    code: Ints,
) -> None:
    """Finish `fit` and `code`: test the fit over `weeks`, and set the θ that is applied."""
    theta_max, keep_at_bound = rules.theta_max, rules.keep_at_bound
    lowest = -1.0 if rules.count_empty_weeks else 0.0
    for block in range(len(hazard)):
        squares = lane_zeros()
        counted = lane_zeros()
        for t in weeks:
            for lane in range(LANES):
                h = hazard[block, t, lane]
                error = (h - fitted[block, t, lane]) / (h + 1e-12)
                squares[lane] += error * error if h > lowest else 0.0
                counted[lane] += h > lowest
        for lane in range(LANES):
            verdict, theta = code[block, lane], fit[THETA_RAW, block, lane]
            tried = verdict <= LAST_TRIED
            rmse = math.sqrt(squares[lane] / counted[lane]) if tried else math.nan
            if verdict == NEGATIVE_OFFSET and rules.keep_first_window:
                verdict = FIRST_WINDOW
            if tried and verdict != NEGATIVE_OFFSET:
                if not rmse <= rules.max_rmse:
                    verdict = BAD_FIT
                elif theta >= 0.999 * theta_max and not keep_at_bound:
                    flat = fit[K, block, lane] < rules.smallest_informative_k
                    verdict = GOMPERTZ_UNIDENTIFIABLE if flat else DEGENERATE
                elif theta >= 0.999 * theta_max and verdict == OK:
                    verdict = AT_BOUND
            code[block, lane] = verdict
            fit[THETA, block, lane] = theta if verdict <= LAST_APPLIED else 0.0
            fit[RELATIVE_RMSE, block, lane] = rmse

"""The claims of docs/calibration.md, on fewer data sets and so with wider margins."""

import polars as pl
import pytest

from kcor_fast import sweep
from kcor_fast.results.columns import RANGE_COLUMNS
from kcor_fast.simulation.catalog import SELECTION_KINDS

from .known_truths import (
    FLAGGED,
    IS_IDENTIFIED,
    NOISES,
    analysed,
    band_coverage,
    entering_later,
    holds,
    of_six_decades,
    share,
    sized,
    slow_noise,
    width_over_ideal,
)

QUICK = {"interval": "delta", "diagnostics": False}
FADING = SELECTION_KINDS["depth 0.45, half-life 8 weeks"]


def reading(name):
    return analysed(SELECTION_KINDS[name], 80, selection=True, **QUICK).summary


@pytest.mark.parametrize("noise", NOISES)
def test_the_wide_interval_and_the_band_cover_under_any_noise(noise):
    found = analysed({"people": 300_000, **NOISES[noise]}, 400, replicates=128, diagnostics=False)
    assert 0.91 < share(found.summary, holds()) < 0.985
    assert width_over_ideal(found.summary) < 1.15
    assert 0.9 < band_coverage(found) < 0.99
    assert (share(found.summary, holds("")) < 0.9) == ("alone" in noise)


def test_monthly_counts_cover():
    summary = analysed({}, 300, monthly=True, replicates=128).summary
    assert 0.92 < share(summary, holds()) < 0.985
    assert share(summary, IS_IDENTIFIED) > 0.95


@pytest.mark.parametrize(
    "name", ["no selection", "depth 0.45, half-life 8 weeks", "illness of widely varying length"]
)
def test_the_selection_limits_cover_with_either_kind_and_with_none(name):
    summary = reading(name)
    assert share(summary, holds("selection_")) >= 0.9
    assert (summary["selection_upper"] / summary["selection_lower"]).median() < 1.3
    assert (share(summary, holds()) < 0.1) == (name != "no selection")


def test_the_reading_keeps_a_pulse_and_erases_an_effect_that_builds_up():
    pulse, lasting = reading("×1.5 in weeks 14-39"), reading("a real effect builds up, lasts")
    assert pulse["selection_lower"].min() > 1 and not share(pulse, FLAGGED)
    assert share(lasting, pl.col("wide_lower") > 1) > 0.9
    assert share(lasting, holds("selection_", 1) & FLAGGED) > 0.8


def test_selection_that_passes_every_check_in_a_small_cohort_is_flagged():
    summary = analysed(FADING | sized(24_000), 100, selection=True, replicates=128).summary
    misleading = summary.filter(IS_IDENTIFIED, ~holds())
    assert len(misleading) > 30 and share(misleading, FLAGGED) > 0.97


@pytest.mark.parametrize("design", [slow_noise(0.05, 0.8), entering_later(13, spread=2)])
def test_the_robust_range_covers_where_the_interval_does_not(design):
    summary = analysed(design, 60, **QUICK).summary
    assert share(summary, holds()) < 0.8 and share(summary, holds("robust_")) > 0.9


def test_all_fails_on_unlike_ages_and_passes_on_like_ones():
    (unlike, pooled), (like, _) = (
        of_six_decades(mix, 10, interval="delta") for mix in ("unlike", "like")
    )
    assert unlike["kcor"].median() > 1.04 and pooled["kcor"].median() == pytest.approx(1, abs=0.02)
    assert share(unlike, IS_IDENTIFIED) <= 0.1 and share(like, IS_IDENTIFIED) >= 0.9


def test_a_sweep_gives_the_reading_only_when_asked_and_the_range_last():
    grid = {"scenario": "illness-selection", "settings": {"replicates": 0}, "repetitions": 2}
    plain = sweep(grid, jobs=1)
    assert plain.columns[-len(RANGE_COLUMNS) - 1 :] == ["wide_upper", *RANGE_COLUMNS]
    cells = {"settings": [{"selection": True}, {"comparators": True}]}
    mixed = sweep({**grid, "vary": cells}, jobs=1)
    assert mixed.columns.index("cox") == mixed.columns.index("ratio_at_true_theta") + 1
    assert mixed.columns[-len(RANGE_COLUMNS) - 1 :] == ["depends_on_selection", *RANGE_COLUMNS]
    assert mixed["selection_kcor"].is_null().to_list() == [False, False, True, True]

"""Absolute risks. A difference is shown only with its verdict and both of its estimates."""

from collections.abc import Iterable

from ...core.verdict import IDENTIFIED
from ..view import Record, View, contrast_cells
from .answer import IF_SELECTION_FADES, qualified_verdict
from .blocks import UNDETERMINED, Row, Table, is_undetermined, number_text
from .people import counted_weeks

_PEOPLE = 100_000


def about_risks(view: View) -> str:
    return (
        f"Per {_PEOPLE:,} people, {counted_weeks(view)}. The risks are as observed; in “pooled” "
        "both are standardised to the first cohort's people. The difference is the first cohort's "
        "risk, minus its risk if KCOR were 1, and not the gap between the two risks. It is KCOR on "
        "another scale, not a count of lives saved or lost. It is shown only together with its "
        f"estimate {IF_SELECTION_FADES}."
    )


def risk_table(view: View, contrasts: Iterable[Record]) -> Table:
    rows = [
        Row(
            [
                *contrast_cells(row),
                *(_per_people(row[f"risk_{side}"]) for side in ("numerator", "denominator")),
                *_differences(row),
                qualified_verdict(row),
            ],
            "plain" if row["verdict"] == IDENTIFIED else "warning",
        )
        for row in contrasts
    ]
    difference = "difference" + (f" [{view.interval_header}]" if view.has("wide_lower") else "")
    header = ["stratum", "pair", "first risk", "second risk", difference, IF_SELECTION_FADES]
    return Table([*header, "verdict"], rows, range(2, 6))


def _differences(row: Record) -> tuple[str, str]:
    if row["risk_difference"] is None or row["selection_risk_difference"] is None:
        return "–", "–"
    if any(is_undetermined(row[f"{x}_lower"], row[f"{x}_upper"]) for x in ("wide", "selection")):
        return UNDETERMINED, UNDETERMINED
    value, lower, upper = (
        _per_people(row[f"risk_difference{end}"], "+") for end in ("", "_lower", "_upper")
    )
    limits = "" if "–" in (lower, upper) else f" [{lower}, {upper}]"
    return value + limits, _per_people(row["selection_risk_difference"], "+")


def _per_people(risk: float | None, sign: str = "") -> str:
    if risk is None:
        return "–"
    decimals = 1 if abs(risk) * _PEOPLE < 10 else 0
    return number_text(risk * _PEOPLE, f"{sign},.{decimals}f").replace("-", "−")

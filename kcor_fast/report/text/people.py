"""Who was compared: the outcome, and each cohort's people, deaths and follow-up."""

from collections.abc import Callable, Sequence

from ...cohorts.table import ALL
from ...settings.model import is_non_covid
from ..view import Record, View
from .blocks import Row, Table, number_text

_PERSON_YEARS = 1000


def outcome_name(run: Record) -> str:
    """What the hazards count, as the subject of a sentence."""
    outcome = run["outcome"] or run["settings"]["outcome"]
    if is_non_covid(outcome):
        return "Non-COVID deaths"
    # An earlier release recorded the outcome only if it was a setting.
    usual = {"all-cause": "Deaths from all causes", None: "Deaths"}
    return usual.get(outcome, f"Events of the outcome “{outcome}”")


def events_name(run: Record) -> str:
    """The outcome in one word, for tables."""
    return "events" if outcome_name(run).startswith("Events") else "deaths"


def counted_weeks(view: View) -> str:
    """The weeks that the main result's cumulative hazards cover."""
    return view.name_span([view.settings["skip"], view.described["report_t"]])


def head_count(view: View, levels: Sequence[str]) -> str:
    """Each level's people and their deaths up to the reporting week. Empty without counts."""
    if not view.has("deaths"):
        return ""
    parts: list[str] = []
    for level in levels:
        deaths, people = _counted(view, level)
        unit = "" if parts else " people"
        parts.append(f"{deaths:,.0f} of {people:,.0f}{unit} ({view.cohort_name(level)})")
    return f"{outcome_name(view.run)}, {counted_weeks(view)}: {'; '.join(parts)}."


def enrollment_count(view: View) -> str:
    """The same for all compared levels together, in one line."""
    start = f"Enrollment {view.enrollment}, {counted_weeks(view)}"
    if not view.has("deaths"):
        return f"{start}:"
    deaths, people = map(sum, zip(*(_counted(view, level) for level in view.levels), strict=True))
    return f"{start}: {deaths:,.0f} {events_name(view.run)} among {people:,.0f} people."


def _counted(view: View, level: str) -> tuple[float, float]:
    counts = view.hazards[ALL, level]
    deaths = counts["deaths"][view.settings["skip"] : view.described["report_t"] + 1]
    return deaths.sum(), counts["at_risk"][0]


def about_cohorts(view: View) -> str:
    whole = view.name_span([0, view.described["weeks"] - 1])
    return (
        f"{outcome_name(view.run)}. The counts and the rate cover the whole follow-up, {whole}. "
        f"The risk covers {counted_weeks(view)}. Nothing here is corrected, and the cohorts of "
        "“all” may differ in age."
    )


def cohort_table(view: View, strata: Sequence[str]) -> Table:
    """Columns that the result lacks are left out."""
    events = events_name(view.run)

    def rate(fit: Record) -> float | None:
        return _PERSON_YEARS * fit["deaths"] / fit["person_years"] if fit["person_years"] else None

    columns: dict[str, tuple[Callable[[Record], float | None], str]] = {
        "people": (lambda fit: fit["enrolled"], ",.0f"),
        events: (lambda fit: fit["deaths"], ",.0f"),
        "censored": (lambda fit: fit["censored"], ",.0f"),
        "person-years": (lambda fit: fit["person_years"], ",.0f"),
        f"{events} per {_PERSON_YEARS:,} person-years": (rate, ",.2f"),
        "risk": (lambda fit: fit["risk"], ".3%"),
        "took a later dose": (lambda fit: fit["later_dose_share"], ".0%"),
    }
    fits = [fit for (stratum, _), fit in view.fits.items() if stratum in strata]
    known = {x: how for x, how in columns.items() if any(how[0](fit) is not None for fit in fits)}
    rows = [
        Row(
            [
                fit["stratum"],
                view.level_names.get(fit["cohort"]) or fit["cohort"],
                *(number_text(value(fit), style) for value, style in known.values()),
            ]
        )
        for fit in fits
    ]
    return Table(["stratum", "cohort", *known], rows, range(2, 2 + len(known)))

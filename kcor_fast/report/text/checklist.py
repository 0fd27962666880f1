"""What went in, in words: the data, the settings, and the papers' reporting checklist."""

from collections.abc import Callable, Iterable
from pathlib import PurePath

from ..pages.page import Facts
from ..view import Record, View

_MOST_INPUTS = 5
_HAZARDS = {
    "log": "−log(1 − d/N)",
    "nelson-aalen": "d/N",
    "midpoint": "−log((1 − 1.5 d/N)/(1 − 0.5 d/N))",
}


def input_names(run: Record) -> str:
    """Without their folders, since a page gets passed on."""
    names = [PurePath(each).name for each in run["inputs"]]
    more = f" and {len(names) - _MOST_INPUTS:,} more" if len(names) > _MOST_INPUTS else ""
    return ", ".join(names[:_MOST_INPUTS]) + more or f"{run['input_format']} data"


def data_facts(run: Record, views: list[View]) -> Facts:
    rows, settings = run["rows"], run["settings"]
    facts = [("Input", input_names(run) + (f" ({run['input_format']})" if run["inputs"] else ""))]
    if rows["read"]:
        left_out = "; ".join(f"{reason}: {count:,}" for reason, count in rows["left_out"].items())
        facts += [
            ("Rows", f"{rows['read']:,} read, {rows['used']:,} used"),
            ("Rows left out", left_out or "none"),
        ]
    if views[0].enrollment:
        facts.append(("Enrollment", ", ".join(str(view.enrollment) for view in views)))
    facts += [
        ("Method", settings["method"]),
        ("Quiet windows", ", ".join(map(_span, settings["quiet_windows"]))),
        ("Wave correction", _wave(settings, views)),
        ("Intervals", _intervals(settings, views)),
    ]
    return Facts(facts)


def setting_facts(settings: Record) -> Facts:
    return Facts([(name, _written(value)) for name, value in settings.items()])


def _written(value: object) -> str:
    if isinstance(value, list):
        nested = (f"({_written(x)})" if isinstance(x, list) else _written(x) for x in value)
        return ", ".join(nested) or "–"
    return "–" if value is None else str(value)


def _span(setting: str) -> str:
    return ("" if "-" in setting else "t = ") + setting.replace(":", " to ")


def _wave(settings: Record, views: list[View]) -> str:
    corrected = [view.described for view in views if view.described["wave_factor"] != 1]
    if not corrected:
        return "none"
    part = "hazard" if corrected[0]["wave_style"] == "whole" else "excess hazard"
    return (
        f"the {part} of cohort {settings['wave_cohort']} is divided by "
        f"{corrected[0]['wave_factor']:.3g} in {_span(settings['wave'])}. "
        "This is an assumption, and it moves the results."
    )


def _intervals(settings: Record, views: list[View]) -> str:
    if not any(view.summary["ratio_lower"].count() for view in views):
        return "none"
    how = f"{settings['replicates']:,} bootstrap replicates, seed {settings['seed']}"
    how = "the delta method" if settings["interval"] == "delta" else how
    return f"{100 * settings['confidence']:g}%, from {how}; they cover sampling noise only"


def checklist(views: list[View], checks: dict[str, Record]) -> Facts:
    settings = views[0].settings
    counted = any(view.summary["deaths"].count() for view in views)

    def each(describe: Callable[[View], str]) -> str:
        if len(views) == 1:
            return describe(views[0])
        return "; ".join(f"{describe(view)} (enrollment {view.enrollment})" for view in views)

    def outcome(names: Iterable[str], things: str) -> str:
        rows = [checks[name] for name in names if name in checks]
        passed, failed = (sum(row[key] for row in rows) for key in ("passed", "failed"))
        return (
            f"{passed:,} of {passed + failed:,} {things} passed" if passed + failed else "not made"
        )

    enrollment = (
        "Cohorts are fixed by exposure at the start of the enrollment week, and nobody moves "
        f"between them. Follow-up: {each(lambda v: v.name_span([0, v.described['weeks'] - 1]))}. "
        "The reason for this choice is for the analyst to state."
    )
    risk_sets = (
        "Time is in weeks. N is those at risk at the start of a week, d its deaths, and the hazard "
        f"{_HAZARDS[settings['hazard']]}. Check that risk sets fall by deaths and exits alone: "
        f"{outcome(['risk_sets'], 'cohorts')}."
        if counted
        else "The input gives weekly hazards, so its risk sets could not be checked."
    )
    windows = (
        f"Within follow-up: {each(_quiet_windows)}. They were given, not chosen from the data by "
        "this run. Why they are quiet is for the analyst to state."
    )
    residuals = [name for name in checks if name.startswith("residual_")]
    baseline = (
        f"{_baseline(settings)} Fit status: {outcome(['fit_status'], 'cohorts')}. Residuals and "
        f"linearity: {outcome([*residuals, 'cumulative_fit', 'linearity'], 'checks')}."
    )
    skip = (
        f"Weeks left out after enrollment: {settings['skip']}. "
        f"Check with longer skips: {outcome(['longer_skip'], 'contrasts')}."
    )
    moved = outcome(["window_edges", "split_windows", "window_left_out"], "checks")
    sensitivity = (
        f"Refits with windows moved, split and left out: {moved}. This run holds no wider plan; "
        "“kcor sensitivity” varies the settings."
    )
    return Facts(
        [
            ("Enrollment", enrollment),
            ("Risk sets and time", risk_sets),
            ("Quiet windows", windows),
            ("Baseline and fit", baseline),
            ("Skip", skip),
            ("Controls", "None are part of this run. “kcor control” makes them from this input."),
            ("Sensitivity", sensitivity),
        ]
    )


def _quiet_windows(view: View) -> str:
    return ", ".join(map(view.name_span, view.described["quiet_windows"])) or "none"


def _baseline(settings: Record) -> str:
    if settings["method"] != "v6":
        return f"Gompertz, with slope {settings['gamma']:g} a year."
    trend = settings["baseline_trend"]
    return f"Linear, with trend {trend:g}." if trend else "Flat."

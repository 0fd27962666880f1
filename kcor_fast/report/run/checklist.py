"""The data and the settings in words, and the papers' reporting checklist."""

from collections.abc import Callable, Iterable
from pathlib import PurePath

from ...core.errors import listed
from ...settings.methods import METHODS
from ..document import Facts, Warnings
from ..view import Record, View
from .people import outcome_name, row_account
from .tables import span_text, wave_assumption

_MOST_INPUTS = 5
_HAZARDS = {
    "log": "−log(1 − d/N)",
    "nelson-aalen": "d/N",
    "midpoint": "−log((1 − 1.5 d/N)/(1 − 0.5 d/N))",
}


def input_names(run: Record) -> str:
    """The input files without their folders, since a page may be shared."""
    names = [PurePath(each).name for each in run["inputs"]]
    return listed(names, _MOST_INPUTS) or f"{run['input_format']} data"


def without_folders(run: Record, texts: Iterable[str]) -> list[str]:
    """The texts with the input files named as in `input_names`."""
    texts = list(texts)
    for path in sorted([*run["inputs"], *run["settings"]["join"]], key=len, reverse=True):
        texts = [text.replace(path, PurePath(path).name) for text in texts]
    return texts


def warnings_of(run: Record) -> Warnings:
    return Warnings(without_folders(run, run["warnings"]))


def input_facts(run: Record) -> list[tuple[str, str]]:
    """The facts that the pages of all commands show."""
    settings, facts = run["settings"], [("Input", input_names(run))]
    if run["rows"]["read"]:
        facts.append(("Rows", "; ".join(row_account(run["input_format"], **run["rows"]))))
    if run["notes"]:
        facts.append(("How it was read", " ".join(without_folders(run, run["notes"]))))
    windows = ", ".join(map(span_text, settings["quiet_windows"]))
    if run["quiet_windows_searched"]:
        windows += " (from a search blind to exposure)"
    return [
        *facts,
        ("Outcome", outcome_name(run)),
        ("Method", settings["method"]),
        ("Quiet windows", windows),
    ]


def data_facts(views: list[View]) -> list[tuple[str, str]]:
    facts, wave = input_facts(views[0].run), wave_assumption(views)
    if views[0].enrollment:
        facts.append(("Enrollment", ", ".join(str(view.enrollment) for view in views)))
    assumed = f"{wave}. This is an assumption, and it changes the results." if wave else "none"
    return [*facts, ("Wave correction", assumed), ("Confidence intervals", _intervals(views))]


def setting_facts(settings: Record) -> list[tuple[str, str]]:
    # A page may be shared, so it names no folder.
    joined = {"join": [PurePath(name).name for name in settings["join"]]}
    return [(name, setting_text(value)) for name, value in (settings | joined).items()]


def setting_text(value: object) -> str:
    if isinstance(value, list):
        nested = (f"({setting_text(x)})" if isinstance(x, list) else setting_text(x) for x in value)
        return ", ".join(nested) or "–"
    return "–" if value is None else str(value)


def _intervals(views: list[View]) -> str:
    if not any(view.has("ratio_wide_lower") for view in views):
        return "none"
    settings = views[0].settings
    how = f"{settings['replicates']:,} bootstrap replicates, seed {settings['seed']}"
    how = "the delta method" if settings["interval"] == "delta" else how
    widened = (
        "each cohort's own dispersion, as the first release did"
        if views[0].run["dispersion_of"] == "cohort"
        else "the pair's dispersion, if weekly deaths vary more than binomial counts do"
    )
    return (
        f"{100 * settings['confidence']:g}%, from {how}, widened by {widened}. They are wide_lower "
        "and wide_upper in the tables, and allow for random error, not for bias."
    )


def checklist(views: list[View], checks: dict[str, Record], controls: str, varied: str) -> Facts:
    """`controls` and `varied` say what `kcor control` and `kcor sensitivity` found."""
    settings = views[0].settings
    counted = any(view.has("deaths") for view in views)

    def each(describe: Callable[[View], str]) -> str:
        if len(views) == 1:
            return describe(views[0])
        return "; ".join(f"{describe(view)} (enrollment {view.enrollment})" for view in views)

    def outcome(names: Iterable[str], things: str) -> str:
        rows = [checks[name] for name in names if name in checks]
        passed, failed = (sum(row[key] for row in rows) for key in ("passed", "failed"))
        return (
            f"{passed:,} of {passed + failed:,} {things} passed" if passed + failed else "not run"
        )

    enrollment = (
        "Cohorts are fixed by exposure at the start of the enrollment week, and nobody moves "
        f"between them. Follow-up: {each(lambda v: v.name_span([0, v.described['weeks'] - 1]))}. "
        "The analyst should state why this enrollment was chosen."
    )
    risk_sets = (
        "Time is in weeks. N is the number at risk at the start of a week, d its deaths, and the "
        f"hazard {_HAZARDS[settings['hazard']]}. Check that risk sets fall by deaths and censoring "
        f"alone: {outcome(['risk_sets'], 'cohorts')}."
        if counted
        else "The input gives weekly hazards, so its risk sets could not be checked."
    )
    origin = (
        "They were searched for in these data, from the deaths of all cohorts together, blind to "
        "exposure and to any result."
        if views[0].run["quiet_windows_searched"]
        else "They were given, not chosen from the data by this run. The analyst should state why "
        "they are quiet."
    )
    windows = f"Within follow-up: {each(_quiet_windows)}. {origin}"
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
    sensitivity = f"{varied} This run's refits with windows moved, split and left out: {moved}."
    return Facts(
        [
            ("Enrollment", enrollment),
            ("Risk sets and time", risk_sets),
            ("Quiet windows", windows),
            ("Baseline and fit", baseline),
            ("Skip", skip),
            ("Controls", controls),
            ("Sensitivity", sensitivity),
        ]
    )


def _quiet_windows(view: View) -> str:
    return ", ".join(map(view.name_span, view.described["quiet_windows"])) or "none"


def _baseline(settings: Record) -> str:
    if METHODS[settings["method"]].gompertz:
        return f"Gompertz, with slope {settings['gamma']:g} a year."
    trend = settings["baseline_trend"]
    return f"Linear, with trend {trend:g}." if trend else "Flat."

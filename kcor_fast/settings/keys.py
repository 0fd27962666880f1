"""What each key of `Settings` accepts, for editors and type checkers."""

from collections.abc import Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Literal, TypedDict

Level = str | int
Week = str | int | date
Span = str | Sequence[Week]
Pairs = str | Sequence[str | Sequence[Level]]
Names = str | Sequence[str]


class Keys(TypedDict, total=False):
    enroll: Week | Sequence[Week]
    end: Week | None
    pairs: Pairs
    enrollment_pairs: Mapping[str, Pairs]
    reference: Level | None
    birth_years: str | Sequence[int] | None
    band: int
    by: Names
    where: Names
    level_names: Mapping[str, str] | Mapping[int, str] | Names
    columns: Mapping[str, str] | Names
    join: str | PathLike[str] | Sequence[str | PathLike[str]]
    sheet: Names
    outcome: str | None
    first_events: bool
    time_unit: Literal["day", "week", "month"] | None
    sum_repeats: bool
    brands: Names
    event_codes: Level | Sequence[Level]
    dose_gap: int | None
    missing: Week | Sequence[Week]
    real_dates: Week | Sequence[Week]
    time_zone: str | None
    date_origin: str | date | None
    date_order: Literal["dmy", "mdy", "year-week"] | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    hazard: str
    skip: int
    wave: Span | None
    wave_factor: float
    wave_risk_ratio: float | None
    wave_alpha: float | None
    covid_slope: float
    gompertz_slope: float
    wave_style: str | None
    wave_cohort: Level
    method: str
    quiet_windows: str | Sequence[Span]
    gamma: float
    theta_max: float
    k_source: Literal["auto", "joint", "anchor"]
    anchor_weeks: int
    negative_offset: Literal["reset", "first-window"]
    baseline_trend: float
    min_quiet_deaths: int
    bad_fit_threshold: float
    tolerance: float
    max_iterations: int | None
    anchor: Literal["window", "point"] | None
    normalization_weeks: int
    report_week: Week | None
    interval: str
    confidence: float
    replicates: int
    seed: int
    jobs: int | None
    diagnostics: bool
    anchor_search: bool | None
    selection: bool
    comparators: bool
    causes: bool

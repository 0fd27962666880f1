"""Loading the results of registries, and noticing a registry that is given twice."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..cohorts.table import ALL, IDENTIFIED, NOT_IDENTIFIED, POOLED, UNCHECKED, Floats
from ..core.errors import KcorError
from ..core.weeks import format_week, parse_week
from ..results.columns import COLUMNS, CONTRAST, PAIR
from ..results.combination import Details, Registry
from ..results.folder import RECORD, migrated_run, read_run
from ..results.result import Result, table_of
from ..results.saving import COMBINE, owners_in
from ..runtime import progress
from ..settings import Settings
from ..settings.values import as_list

Source = str | PathLike[str] | Result

ESTIMATES = "estimates.csv"
_NEEDED = {"estimates", "hazards", "curves"}
# A warning may quote one person's date, and the combined files are meant to be shared.
_QUOTED_DATE = re.compile(r"(?<!\w)(?<!column )(?<!sheet )'(?:\d|[^'\n]*\d{4})[^'\n]*'(?!\w)")


def load_registries(given: Any) -> list[Registry]:
    """From folders, files of estimates and results, or from a mapping that names them."""
    is_named = isinstance(given, Mapping)
    sources = as_list(given.values() if is_named else given)
    if not all(isinstance(each, str | PathLike | Result) for each in sources):
        raise KcorError(f"combine takes Results, or the paths of result folders or {ESTIMATES}.")
    named = dict(zip(map(str, given), sources, strict=True)) if is_named else _named(sources)
    if not named:
        raise KcorError(f"There is nothing to combine. Name the folders, or their {ESTIMATES}.")
    registries = []
    with progress.track("Combining", len(named)) as advance:
        for name, source in named.items():
            registries.append(registry_of(name, source))
            advance(1)
    return registries


def _named(sources: Sequence[Source]) -> dict[str, Source]:
    """If names repeat, each gets as much of its path as tells them apart."""
    kept = [x for x in sources if isinstance(x, Result) or not _is_combined(Path(x))]
    places = [
        Path(f"registry {number}") if isinstance(each, Result) else _place(Path(each))
        for number, each in enumerate(kept, 1)
    ]
    if repeated := [path for path, count in Counter(places).items() if count > 1]:
        raise KcorError(f"{repeated[0]} is named twice. Give the same registry only once.")
    depth = 1
    while len({path.parts[-depth:] for path in places}) < len(places):
        depth += 1
    return {Path(*x.parts[-depth:]).as_posix(): y for x, y in zip(places, kept, strict=True)}


def _place(path: Path) -> Path:
    whole = Path(os.path.abspath(path))  # noqa: PTH100, since a link keeps its own name
    if not path.is_file():
        return whole
    return whole.parent if path.name.lower() == ESTIMATES else whole.with_suffix("")


def _is_combined(path: Path) -> bool:
    """Whether `combine` wrote it. Then it is skipped, so that `kcor combine DIR/*` works."""
    owners = owners_in(path.parent).items() if path.is_file() or path.name == "figures" else ()
    return {x.command for name, x in owners if name.split("/")[0] == path.name} == {COMBINE.command}


def registry_of(name: str, source: Source, folder: Path | None = None) -> Registry:
    """`folder` is where a `Result` is saved. A worker can do this, and send back the outcome."""
    if isinstance(source, Result):
        tables, run = {each: table_of(source, each) for each in _NEEDED}, source.run
    elif (folder := Path(source)).is_file():
        return Registry(name, folder, _read_estimates(folder))
    elif (folder / ESTIMATES).is_file() and not (folder / RECORD).exists():
        return registry_of(name, folder / ESTIMATES)
    elif not folder.exists():
        raise KcorError(f"{folder}: no such file or folder. Check the path.")
    else:
        tables, run = migrated_run(*read_run(folder, _NEEDED))
    run["warnings"] = [_QUOTED_DATE.sub("'…'", each) for each in run["warnings"]]
    estimates, hazards = tables["estimates"], tables["hazards"]
    curves = tables["curves"].select(*CONTRAST, "t", "kcor")
    counts = hazards.select("at_risk", "deaths", "hazard").fill_nan(None).to_numpy()
    details = Details(
        run,
        curves.filter(pl.col("stratum").is_in([POOLED, ALL])),
        _weekly_totals(hazards),
        [(first, x, _blocks(own, first, x)) for own, first, x in _series(hazards, estimates)],
        hashlib.sha256(counts.tobytes()).digest(),
    )
    return Registry(name, folder, estimates, details)


def _weekly_totals(hazards: pl.DataFrame) -> pl.DataFrame:
    """The people at risk and the deaths of all cohorts, by calendar `week` or else by t.

    Enrollments hold the same people, so each week comes from the earliest that covers it.
    """
    has_sum = (pl.col("stratum") == ALL).any().over("enrollment")
    rows = hazards.filter((pl.col("stratum") == ALL) | ~has_sum).drop_nulls(["at_risk", "deaths"])
    starts = {week: parse_week(week) for week in rows["enrollment"].drop_nulls().unique()}
    start = pl.col("enrollment").replace_strict(starts, default=0, return_dtype=pl.Int64)
    return (
        rows.group_by(start=start, week=start + pl.col("t"))
        .agg(pl.col("at_risk", "deaths").sum())
        .sort("week", "start")
        .unique("week", keep="first", maintain_order=True)
        .drop("start")
    )


_AS_WRITTEN = f"Give {ESTIMATES} as kcor run wrote it"


def _read_estimates(path: Path) -> pl.DataFrame:
    """The file may have been through a spreadsheet, so it is read as any input is."""
    from ..inputs.cells.columns import cell_texts, level_label
    from ..inputs.cells.numbers import read_numbers
    from ..inputs.files.contents import Contents
    from ..inputs.files.source_table import Request, name_key
    from ..inputs.files.sources import Source, nothing_to_read, sheets_in

    schema, contents = COLUMNS["estimates"], Contents(str(path), ())
    sheets = sheets_in(Source(str(path), path), set(map(name_key, schema)), Settings(), contents)
    if (sheet := next(sheets, None)) is None:
        raise nothing_to_read(contents)
    if lacking := [name for name in schema if sheet.find(name) is None]:
        raise KcorError(
            f"{path} is not a file of estimates: it has no column '{lacking[0]}'. "
            f"{_AS_WRITTEN}, or the result's folder."
        )
    places = {name: sheet.require(name, "") for name in schema}
    numeric = [name for name, dtype in schema.items() if dtype.is_numeric()]
    checked = _CHECKED_CELLS | dict.fromkeys(PAIR, (level_label, "a level"))
    parts, seen = [], set()
    for block in sheet.blocks(Request.of(places.values()), lambda _: None):
        numbers = read_numbers(block, [places[name] for name in numeric], None, counts=False)
        columns: dict[str, list[Any]] = {x: cell_texts(block[places[x]]) for x in schema}
        columns |= {name: each.tolist() for name, each in zip(numeric, numbers, strict=True)}
        for name, (parse, wanted) in checked.items():
            for index, cell in enumerate(columns[name]):
                try:
                    columns[name][index] = parse(cell)
                except (ValueError, KeyError):
                    raise block.error(
                        index, places[name], f"is not {wanted}. {_AS_WRITTEN}"
                    ) from None
        for index, key in enumerate(zip(*(columns[name] for name in CONTRAST), strict=True)):
            if key in seen:
                cause = "repeats a contrast. Give each registry a file of its own"
                raise block.error(index, places["stratum"], cause)
            seen.add(key)
        parts.append(pl.DataFrame(columns, schema, strict=False))
    if not seen:
        raise KcorError(f"{path} has no rows. {_AS_WRITTEN}.")
    return pl.concat(parts).fill_nan(None).with_columns(pl.col(pl.String).replace("", None))


def _valid(is_valid: Callable[[Any], bool]) -> Callable[[Any], Any]:
    return lambda cell: {True: cell}[bool(is_valid(cell))]


def _week(text: str) -> str:
    """Only as it was written: a spreadsheet turns the week 2021-06 into the day 2021-06-01."""
    return text and {format_week(parse_week(text)): text}[text]


_TRUTH = {"true": True, "false": False, "1": True, "0": False}
_CHECKED_CELLS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "enrollment": (_week, "a week like 2021-24; a spreadsheet may have made a date of it"),
    **dict.fromkeys(["stratum", "method"], (_valid(bool), "a label")),
    "t": (_valid(float.is_integer), "a whole number"),
    "confidence": (_valid(lambda level: 0 < level < 1), "between 0 and 1"),
    "verdict": (_valid({IDENTIFIED, NOT_IDENTIFIED, UNCHECKED}.__contains__), "a verdict"),
    "merged_counts": (lambda text: _TRUTH[text.lower()], "true or false"),
}

# Two series of weekly deaths come from the same registry if they agree wherever both are known,
# over at least this many weeks and deaths. Series are indexed by blocks of that many weeks.
_SAME_WEEKS, _SAME_DEATHS = 13, 30


def refuse_duplicates(registries: Sequence[Registry]) -> None:
    """Counts show a registry even under another name, seed, end or enrollment."""
    by_digest: dict[bytes, Registry] = {}
    by_block: dict[bytes, list[tuple[Registry, int, Floats]]] = defaultdict(list)
    if not all(each.details for each in registries):
        _refuse_equal_estimates(registries)
    for each in registries:
        if not each.details:
            continue
        _refuse_if_other(each, by_digest.setdefault(each.details.digest, each), "weekly deaths")
        for first, deaths, blocks in each.details.deaths:
            for alike in map(by_block.__getitem__, blocks):
                for other, start, theirs in alike:
                    if other is not each and _agree(first, deaths, start, theirs):
                        _refuse_if_other(each, other, "weekly deaths")
                alike.append((each, first, deaths))


def _refuse_equal_estimates(registries: Sequence[Registry]) -> None:
    """Only shared contrasts are compared, since a file may have been sorted or cut."""
    alike: dict[tuple[Any, float], list[tuple[Registry, dict[Any, float]]]] = defaultdict(list)
    for each in registries:
        rows = each.estimates.filter(pl.col("kcor") > 0).select(*CONTRAST, "kcor").rows()
        ours = {row[:-1]: row[-1] for row in rows}
        for contrast, kcor in ours.items():
            for other, theirs in (earlier := alike[contrast, round(kcor, 6)]):
                # A spreadsheet keeps about nine decimals.
                agree = all(abs(ours[x] - theirs[x]) < 1e-8 for x in ours.keys() & theirs.keys())
                if agree and not (each.details and other.details):
                    _refuse_if_other(each, other, "estimates")
            earlier.append((each, ours))


def _refuse_if_other(registry: Registry, other: Registry, what: str) -> None:
    if other is not registry:
        raise KcorError(
            f"{other.source} and {registry.source} hold the same registry twice: their {what} "
            "agree. Only separate populations can be combined. Leave one out."
        )


def _blocks(stratum: str, first: int, deaths: Floats) -> list[bytes]:
    aligned = deaths[(start := -first % _SAME_WEEKS) :]
    blocks = aligned[: len(aligned) - len(aligned) % _SAME_WEEKS].reshape(-1, _SAME_WEEKS).round(6)
    # Blocks with few deaths would all look alike.
    return [
        hashlib.sha256(f"{stratum} {first + start + index * _SAME_WEEKS} {block}".encode()).digest()
        for index, block in enumerate(blocks.tolist())
        if sum(block) >= _SAME_WEEKS / 2
    ]


def _deaths(hazards: pl.DataFrame) -> dict[tuple[str | None, str], dict[str, Floats]]:
    """Weekly deaths by enrollment and stratum, then by level. NaN where there are no counts."""
    keys = ["enrollment", "stratum", "cohort"]
    deaths = hazards["deaths"].to_numpy()
    rows = hazards.with_row_index().group_by(keys, maintain_order=True)
    found: dict[tuple[str | None, str], dict[str, Floats]] = defaultdict(dict)
    for enrollment, stratum, level, index in rows.agg(pl.col("index").sort_by("t")).rows():
        found[enrollment, stratum][level] = deaths[index]
    return found


def _series(hazards: pl.DataFrame, estimates: pl.DataFrame) -> Iterator[tuple[str, int, Floats]]:
    """A stratum, a first week, and the deaths of each pair together and of all levels together."""
    pairs = estimates.select(PAIR).unique().rows()
    for (enrollment, stratum), by_level in _deaths(hazards).items():
        for levels in {frozenset(by_level), *map(frozenset, pairs)}:
            if levels <= by_level.keys():
                deaths = np.sum([by_level[level] for level in levels], axis=0)
                yield stratum, parse_week(enrollment) if enrollment else 0, deaths


def _agree(first: int, deaths: Floats, other_first: int, other: Floats) -> bool:
    ours, theirs = deaths[max(other_first - first, 0) :], other[max(first - other_first, 0) :]
    ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
    return bool(ours.sum() >= _SAME_DEATHS and np.allclose(ours, theirs, rtol=1e-9, atol=1e-6))

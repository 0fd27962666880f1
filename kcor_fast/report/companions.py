"""The results of `sensitivity`, `control` and `doses` that share a folder with a run."""

from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import KcorError
from ..results.owners import DOSES
from ..results.result import StoredTables, load_beside

# These add to a run's output, and change none of the numbers that the other commands give.
_IRRELEVANT_SETTINGS = {"causes", "comparators", "level_names", "selection"}
# `doses` fits nothing. The digests of the counts stand for the settings that only reading uses.
_SETTINGS_OF_DOSES = ("enroll", "end", "birth_years", "band", "by", "where", "outcome")


class Companion(NamedTuple):
    """`result` is given only if it belongs to the run. Otherwise `absence` says why not."""

    result: StoredTables | None
    absence: str = ""


def companion(run: dict[str, Any], folder: Path, command: str) -> Companion:
    remedy = f"“kcor {command}” with this run's input, settings and --out adds them to this page."
    try:
        found = load_beside(folder, command)
    except KcorError:
        return Companion(None, f"Those in the folder cannot be read. {remedy}")
    if found is None:
        return Companion(None, f"Not run. {remedy}")
    theirs = _comparable_doses(found.run, run) if command == DOSES.command else found.run
    if other := difference(run, theirs):
        return Companion(None, f"Those in the folder are for {other}, and not shown. {remedy}")
    return Companion(found)


def _comparable_doses(doses: dict[str, Any], run: dict[str, Any]) -> dict[str, Any]:
    """A run may also be made from the counts that `kcor aggregate` wrote of the same records."""
    ours, theirs = run["settings"], {name: doses["settings"][name] for name in _SETTINGS_OF_DOSES}
    if "digests" in run and run["digests"].items() <= doses["aggregate_digests"].items():
        # What the run leaves open has been applied to those counts.
        theirs = {name: value if ours[name] else ours[name] for name, value in theirs.items()}
        return doses | {"settings": theirs, "digests": doses["aggregate_digests"]}
    return doses | {"settings": theirs}


def difference(run: dict[str, Any], other: dict[str, Any]) -> str | None:
    """How two records differ in input or settings, in words. None if they do not."""
    ours, theirs = run["settings"], dict(other["settings"])
    # `control --flat` adds its enrollments to those that were asked for.
    flat = other.get("controls", {}).get("flat", [])
    if ours["enroll"] and set(theirs["enroll"]) == {*ours["enroll"], *flat}:
        theirs["enroll"] = ours["enroll"]
    shared = (name for name in ours if name in theirs and name not in _IRRELEVANT_SETTINGS)
    if changed := [name for name in shared if ours[name] != theirs[name]]:
        return f"other settings ({', '.join(changed)})"
    if "digests" in run and "digests" in other:
        is_same = run["digests"].items() <= other["digests"].items()
    else:
        is_same = (run["inputs"], run["rows"]["read"]) == (other["inputs"], other["rows"]["read"])
    return None if is_same else "another input"

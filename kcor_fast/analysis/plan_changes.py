"""Plans that differ from a given one in one thing. The source of k stays as it was chosen."""

from dataclasses import dataclass, replace

from kcor_kernels.status import MIN_FIRST_RUN_WEEKS

from .plan import Plan


@dataclass(frozen=True)
class Perturbation:
    """`plan` is None where the change cannot be made. `caveat` says why, or what was cut."""

    label: str
    plan: Plan | None
    caveat: str | None = None


def move_edges(plan: Plan, start: int, end: int) -> Perturbation:
    """Move every window's first week by `start` weeks, and its last by `end`."""
    label = f"starts {start:+d} weeks" if start else f"ends {end:+d} weeks"
    windows, caveats = [], []
    for run in plan.runs:
        first, stop = run.start + start, run.stop + end
        if plan.wave and first < plan.wave.stop <= run.start:
            first = plan.wave.stop
        if plan.wave and run.stop <= plan.wave.start < stop:
            stop = plan.wave.start
        if first >= stop:
            caveats.append(f"{plan.name_weeks(run)} emptied")
        elif (first, stop) != (run.start + start, run.stop + end):
            caveats.append(f"{plan.name_weeks(run)} cut short at the wave")
        windows.append(range(first, stop))
    return _feasible(label, plan, replace(plan, windows=tuple(windows)), ", ".join(caveats))


def half_windows(plan: Plan, later: bool) -> Perturbation:
    """One half of every window. A half keeps the weeks that the first window must have."""
    lengths = [max(-(-len(run) // 2), MIN_FIRST_RUN_WEEKS) for run in plan.runs]
    halves = (run[-n:] if later else run[:n] for run, n in zip(plan.runs, lengths, strict=True))
    label = "second halves" if later else "first halves"
    return _feasible(label, plan, replace(plan, windows=tuple(halves)))


def leave_out(plan: Plan, run: range) -> Perturbation:
    windows = tuple(each for each in plan.runs if each != run)
    return _feasible(f"without {plan.name_weeks(run)}", plan, replace(plan, windows=windows))


def change_skip(plan: Plan, skip: int) -> Perturbation:
    return _feasible(f"skip {skip}", plan, replace(plan, skip=skip))


def _feasible(label: str, given: Plan, changed: Plan, caveat: str = "") -> Perturbation:
    if not changed.runs:
        return Perturbation(label, None, "left out: no quiet week remains")
    if len(changed.first_run) < MIN_FIRST_RUN_WEEKS:
        return Perturbation(label, None, "left out: the first window gets too short")
    if given.k_source == "joint" and changed.runs[0].start >= given.runs[0].stop:
        return Perturbation(label, None, "left out: k comes from the first window")
    if not changed.anchor or changed.report < changed.skip:
        return Perturbation(label, None, "left out: the anchor or the reporting week is lost")
    return Perturbation(label, changed, caveat or None)

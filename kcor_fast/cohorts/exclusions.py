"""Warnings about people who were left out in large numbers, and mostly from one level."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from .table import Enrollment

# An exclusion is large if it holds this share of the living.
_LARGE = 0.05
# It is one-sided if one level loses this many times the share that the other levels lose.
_ONE_SIDED = 3


def one_sided_exclusions(enrollments: Sequence[Enrollment]) -> list[str]:
    """One warning for each reason, with the numbers of the first enrollment that it applies to."""
    warnings: dict[str, str] = {}
    for enrollment in enrollments:
        where = f"At enrollment {enrollment.label}, " if len(enrollments) > 1 else ""
        for reason, text in _of_enrollment(enrollment):
            warnings.setdefault(reason, where + text)
    return list(warnings.values())


def _of_enrollment(enrollment: Enrollment) -> Iterator[tuple[str, str]]:
    if enrollment.counts is None:
        return
    members = enrollment.counts.at_risk[..., 0].sum(axis=0).tolist()
    living = defaultdict(float, zip(enrollment.levels, members, strict=True))
    by_reason: dict[str, dict[str, float]] = defaultdict(dict)
    for (reason, level), people in enrollment.left_out.items():
        if level is not None and people:
            by_reason[reason][level] = people
            living[level] += people
    everyone = sum(living.values())
    for reason, lost in by_reason.items():
        level, total = max(lost, key=lambda each: lost[each]), sum(lost.values())
        rest, others = total - lost[level], everyone - living[level]
        if total < _LARGE * everyone or lost[level] * others <= _ONE_SIDED * rest * living[level]:
            continue
        most = {0: "all", 1: "all but one"}.get(round(rest), f"{lost[level]:,.0f}")
        who = f"{total / everyone:.0%} of the living, {most} at level {level}"
        yield reason, f"{total:,.0f} people ({who}) left out: {reason}."

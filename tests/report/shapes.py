"""Results of every shape that the report has to show."""

from dataclasses import replace
from functools import cache

import numpy as np

from kcor_fast import analyze
from kcor_fast.cohorts.table import CohortTable, Provenance, Stratum
from kcor_fast.core.weeks import parse_week
from tests.cohorts import registry, settings, survivors, table_of

LABELS = ["=1+1", r"$\frac{$ <b>&", "<r><t>x</t></r>", "_豊川\x07", "long " * 40 + "end"]
LEVELS = ("$a$", "<script>alert(1)</script>/..")


def _changed(table, **changes):
    return replace(table, enrollments=(replace(table.enrollments[0], **changes),))


def _drawn(strata, levels):
    rng = np.random.default_rng(1)
    alive = [
        [survivors(20_000 + 3000 * stratum, 0.002, 1, rng=rng) for _ in range(levels)]
        for stratum in range(strata)
    ]
    return table_of(alive, "2021-24")


def _ordinary():
    """The youngest stratum has too few deaths to be identified, and the second extra noise."""
    rng = np.random.default_rng(0)
    alive = [
        [survivors(200_000, k, theta, rng=rng) for theta in (4, 0.5)] for k in (2e-3, 1e-3, 2e-6)
    ]
    deaths = -np.diff(alive[1][1])
    deaths = (deaths * (1 + 0.08 * (-1) ** np.arange(len(deaths)))).round()
    alive[1][1] = 200_000 - np.append(0, deaths.cumsum())
    provenance = Provenance(
        ("/private/in.csv",), "KCOR_CMR", 900, 888, {"late": 12}, ("Look at /private/in.csv.",)
    )
    table = replace(table_of(alive, "2021-24"), provenance=provenance)
    return table, settings(method="mle", replicates=64, wave="17:40", comparators=True)


def _hazard_summary():
    table = registry(enroll=None)
    counts = table.enrollments[0].counts
    hazards = -np.log1p(-counts.deaths / counts.at_risk)
    strata = (Stratum(groups=("a",)), Stratum(groups=("b",)))
    return _changed(table, counts=None, hazards=hazards, strata=strata), settings()


def _labelled():
    strata = tuple(Stratum(groups=(label,)) for label in LABELS)
    table = _changed(registry(strata=len(LABELS)), strata=strata, levels=LEVELS)
    return replace(table, provenance=Provenance(("<i>.csv",), warnings=("<u>",))), settings()


CAUSES = ("covid", LABELS[1], LABELS[4])


def study_table():
    """Three causes, a further column, and people who were left out."""
    rng, table = np.random.default_rng(2), _drawn(4, 2)
    counts = table.enrollments[0].counts
    shares = np.array([[0.3, 0.6, 0.1], [0.1, 0.8, 0.1]])[:, None]
    parts = np.moveaxis(rng.multinomial(counts.deaths.astype(int), shares), -1, 0).astype(float)
    strata = (Stratum((year, year + 9), (x,)) for year in (1930, 1940) for x in LABELS[:2])
    table = _changed(
        table,
        strata=tuple(strata),
        counts=counts.with_causes(dict(zip(CAUSES, parts, strict=True))),
        left_out={(LABELS[1], "0"): 49_000, (LABELS[1], "1"): 1, ("died before", None): 700},
    )
    return replace(table, group_names=("<b>",))


def _study():
    chosen = settings(method="mle", interval="delta", wave="17:40", causes=True)
    return study_table(), chosen.replace(level_names={1: "treated"})


def _tiny():
    """Empty cohorts, one without deaths and one that dies out."""
    alive = [[[3, 3, 3, 2, 2, 1, 0, 0], [2] * 8], [[0] * 8, [4, 4, 4, 3, 3, 3, 3, 2]]]
    return table_of(alive, "2020-51"), settings(quiet_windows="2:6", replicates=20)


def _many_strata():
    strata = tuple(Stratum(groups=(f"s{number:03d}",)) for number in range(200))
    return _changed(_drawn(200, 2), strata=strata), settings(
        diagnostics=False, selection=False, end="60"
    )


def _seven_enrollments():
    strata = tuple(Stratum(groups=(f"s{number}",)) for number in range(30))
    one = replace(_drawn(30, 5).enrollments[0], strata=strata)
    weeks = [parse_week("2021-13") + 9 * number for number in range(7)]
    table = CohortTable(tuple(replace(one, week=week) for week in weeks))
    return table, settings(replicates=16, diagnostics=False, selection=False)


SHAPES = {
    "ordinary": _ordinary,
    "delta iteration": lambda: (registry(), settings()),
    "flat baseline without a calendar": lambda: (
        table_of([survivors(1e5, 0.002, 2), survivors(1e5, 0.002, 0)]),
        settings(method="v6", diagnostics=False),
    ),
    "hazard summary": _hazard_summary,
    "labelled": _labelled,
    "study": _study,
    "tiny": _tiny,
}
_LARGE = {"many strata": _many_strata, "seven enrollments": _seven_enrollments}


@cache
def result_of(shape):
    return analyze(*(SHAPES | _LARGE)[shape]())

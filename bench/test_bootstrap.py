"""The bootstrap and the diagnostics, inside a warm process."""

from functools import partial

import numpy as np
import pytest

from bench.measure import in_turns
from kcor_fast import Settings, analyze, read
from kcor_fast.analysis.run import plan_enrollments
from kcor_fast.engine.intervals import bootstrap
from kcor_fast.runtime.threads import run_in_threads, worker_count
from kcor_fast.settings.methods import METHODS
from kcor_kernels.contrasts import neutralize
from tests import twins
from tests.cohorts import settings, survivors, table_of

NATIONAL = Settings(preset="czech", enroll="2021-24", jobs=1)


@pytest.fixture(scope="module")
def national(national_file):
    return read(national_file, NATIONAL)


def prepared(table, **changes):
    """The cohorts that are compared, their plan, and their bootstrap, already compiled."""
    ((_, cohorts, plan),), _ = plan_enrollments(table, NATIONAL.replace(**changes))
    run = partial(bootstrap, cohorts, [(plan, np.arange(plan.skip, plan.weeks))])
    run()
    return cohorts.compared(), plan, run


@pytest.mark.parametrize("method", METHODS)
def test_against_merely_drawing_the_counts(benchmark, record, national, method):
    cohorts, _, run = prepared(national, method=method)
    strata = slice(cohorts.pooled * len(cohorts.levels))  # `all` would need no draws of its own
    at_risk = cohorts.counts.at_risk[strata].astype(np.int64)
    risks = cohorts.counts.deaths[strata] / at_risk
    # Replicates come last: NumPy is fastest when it draws from one law many times in a row.
    draw = partial(
        np.random.default_rng(0).binomial,
        at_risk[..., None],
        risks[..., None],
        (*risks.shape, 1000),
    )
    record(
        f"Bootstrap of the national table, `{method}`, 1,000 replicates with the band, one thread",
        *in_turns(benchmark, run, draw, rounds=21),
        "`Generator.binomial` drawing its counts",
    )


@pytest.mark.parametrize("method", ["v7.5", "mle"])
def test_one_replicate_against_scipy(benchmark, record, national, method):
    cohorts, plan, run = prepared(national, method=method)
    rng, factors = np.random.default_rng(0), cohorts.wave_factors(plan.wave_factor)

    def replicate():
        neutralized = []
        for people, died, factor in zip(
            cohorts.counts.at_risk, cohorts.counts.deaths, factors, strict=True
        ):
            cells = rng.multinomial(people[0], np.append(died, people[-1] - died[-1]) / people[0])
            at_risk, deaths = cells[::-1].cumsum()[:0:-1], cells[:-1]
            raw = twins.hazards(at_risk, deaths)
            h = twins.correct_wave(raw, plan.wave[0], plan.wave[-1], factor, "whole")
            enough = (
                deaths[plan.quiet].sum() >= 30
                and deaths[plan.k_weeks].sum() >= len(plan.k_weeks) / 4
            )
            theta = (
                twins.fit(method, at_risk, deaths, h, plan.runs, plan.skip).theta if enough else 0
            )
            neutralized.append(twins.invert(h[plan.skip :].cumsum(), theta))
        return [
            twins.curves(neutralized[a], neutralized[b], slice(4, 8)) for a, b in cohorts.sides.T
        ]

    ours, theirs = in_turns(benchmark, run, replicate, rounds=21)
    work = f"One replicate of the national table, `{method}`"
    record(work, ours / 1000, theirs, "the tests' NumPy/SciPy twin")


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_two_threads(benchmark, record, national):
    one, two = (prepared(national, replicates=20_000, jobs=jobs)[2] for jobs in (1, 2))
    work = "Bootstrap of the national table, 20,000 replicates, two threads"
    record(work, *in_turns(benchmark, two, one, rounds=9), "one thread")


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_what_two_cores_can_give(benchmark, record):
    """Shared and virtual cores slow each other, whatever the code does."""

    def alone():
        logs, sums = np.empty((1, 150, 4096), np.float32), np.full((64, 150, 64), 0.1)
        for _ in range(900):
            neutralize(sums, np.ones((64, 64)), np.arange(150), logs)

    one, two = (lambda n=n: list(run_in_threads([alone] * 2, n)) for n in (1, 2))
    work = "This machine's limit: two independent loops of one kernel, two threads"
    record(work, *in_turns(benchmark, two, one, rounds=7), "one thread")


def test_diagnostics(benchmark, record, national):
    full, bare = (
        partial(analyze, national, NATIONAL.replace(diagnostics=x)) for x in (True, False)
    )
    full()
    work = "`analyze` of the national table, 1,000 replicates, one thread"
    record(work, *in_turns(benchmark, full, bare, rounds=9), "without diagnostics")


def test_fading_selection(benchmark, record, national):
    full, bare = (partial(analyze, national, NATIONAL.replace(selection=x)) for x in (True, False))
    full()
    work = "`analyze` of the national table, 1,000 replicates, one thread"
    record(work, *in_turns(benchmark, full, bare, rounds=15), "without the selection reading")


def test_causes(benchmark, record, national):
    full, bare = (partial(analyze, national, NATIONAL.replace(causes=x)) for x in (True, False))
    full()
    work = "`analyze` of the national table by cause of death, one thread"
    record(work, *in_turns(benchmark, full, bare, rounds=9), "without causes")


def synthetic_run(replicates=1000, strata=10, weeks=150):
    rng = np.random.default_rng(0)
    alive = [
        [survivors(200_000, 3e-4, theta, np.ones(weeks), rng, gamma=0) for theta in (4, 2, 1)]
        for _ in range(strata)
    ]
    windows = [f"{start + 2}:{start + 40}" for start in range(0, weeks, 150)]
    chosen = settings(replicates=replicates, quiet_windows=windows, gamma=0)
    return partial(analyze, table_of(alive), chosen)


@pytest.mark.parametrize(
    ("name", "size"),
    [("replicates", 1000), ("replicates", 10_000), ("strata", 100), ("weeks", 150)],
)
def test_ten_times_the_size(benchmark, record, name, size):
    small, large = synthetic_run(**{name: size}), synthetic_run(**{name: 10 * size})
    small()
    times = in_turns(benchmark, large, small, rounds=9 if name == "weeks" else 3)
    record(f"`analyze` with {10 * size:,} {name}, one thread", *times, f"{size:,} {name}")

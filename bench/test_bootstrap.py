"""The bootstrap, inside a warm process."""

from functools import partial

import numpy as np
import pytest

from bench.measure import in_turns
from bench.publish import SCALING
from kcor_fast import Settings, analyze, read
from kcor_fast.analysis.run import plan_enrollments
from kcor_fast.engine.intervals import bootstrap
from kcor_fast.runtime.threads import run_in_threads, worker_count
from kcor_fast.settings.methods import METHODS
from kcor_kernels.contrasts import neutralize
from tests.cohorts import settings, survivors, table_of

NATIONAL = Settings(preset="czech", enroll="2021-24", jobs=1)


@pytest.fixture(scope="module")
def national(national_file):
    return read(national_file, NATIONAL)


def prepared(table, **changes):
    """The cohorts that are compared, and their bootstrap, already compiled."""
    ((_, cohorts, plan),), _ = plan_enrollments(table, NATIONAL.replace(**changes))
    run = partial(bootstrap, cohorts, [(plan, np.arange(plan.skip, plan.weeks))])
    run()
    return cohorts.compared(), run


@pytest.mark.parametrize("method", METHODS)
def test_against_merely_drawing_the_counts(benchmark, record, national, method):
    cohorts, run = prepared(national, method=method)
    strata = slice(cohorts.pooled * len(cohorts.levels))  # `all` would need no draws of its own
    counts = cohorts.counts.map(lambda values: values[strata])
    # As in the bootstrap, each week's deaths and exits are Poisson counts, as are the survivors.
    survivors = (counts.at_risk - counts.deaths)[:, -1]
    cells = np.concatenate([counts.deaths, counts.exits[:, :-1], survivors[:, None]], axis=None)
    means = cells[cells > 0]
    # Replicates come last: NumPy is fastest when it draws from one law many times in a row.
    draw = partial(np.random.default_rng(0).poisson, means[:, None], (len(means), 1000))
    record(
        f"Bootstrap of the national table, `{method}`, 1,000 replicates with the band, one thread",
        *in_turns(benchmark, run, draw, rounds=7),
        "`Generator.poisson` drawing its counts",
    )


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_two_threads(benchmark, record, national):
    one, two = (prepared(national, replicates=20_000, jobs=jobs)[1] for jobs in (1, 2))
    work = "Bootstrap of the national table, 20,000 replicates, two threads"
    record(work, *in_turns(benchmark, two, one, rounds=3), "one thread", group=SCALING)


@pytest.mark.skipif(worker_count(None) < 2, reason="needs two cores")
def test_what_two_cores_can_give(benchmark, record):
    """Shared and virtual cores slow each other, whatever the code does."""

    def alone():
        logs, sums = np.empty((1, 150, 4096), np.float32), np.full((64, 150, 64), 0.1)
        for _ in range(900):
            neutralize(sums, np.ones((64, 64)), np.arange(150), logs)

    one, two = (lambda n=n: list(run_in_threads([alone] * 2, n)) for n in (1, 2))
    work = "This machine's limit: two independent loops of one kernel, two threads"
    record(work, *in_turns(benchmark, two, one, rounds=3), "one thread", group=SCALING)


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
    [("replicates", 1000), ("strata", 100), ("weeks", 150)],
)
def test_ten_times_the_size(benchmark, record, name, size):
    small, large = synthetic_run(**{name: size}), synthetic_run(**{name: 10 * size})
    small()
    times = in_turns(benchmark, large, small, rounds=3)
    record(
        f"`analyze` with {10 * size:,} {name}, one thread",
        *times,
        f"{size:,} {name}",
        group=SCALING,
    )

"""How often the controls and the window search err: `python -m tests.robustness.calibrate`."""

from collections import Counter

import numpy as np

from kcor_fast import control, simulate, windows
from kcor_fast.simulation.scenarios import parse_scenario

DATA_SETS = 200


def window_errors(changes, data_sets):
    """Shares: data sets with a proposed wave week, wave weeks proposed, other weeks proposed."""
    scenario = {"base": "registry-null", **changes}
    parsed = parse_scenario(scenario)
    in_wave = np.zeros(parsed.weeks, bool)
    for wave in parsed.waves:
        in_wave[wave.first : wave.last + 1] = True
    tables = (windows(simulate(scenario, seed=seed)).weeks for seed in range(data_sets))
    proposed = np.array([(each["state"] == "proposed").to_numpy() for each in tables])
    wrong = proposed[:, in_wave]
    return wrong.any(axis=1).mean(), wrong.mean(), proposed[:, ~in_wave].mean()


def control_outcomes(changes, method, data_sets, replicates=1000):
    scenario = {"base": "registry-null", **changes}
    settings = parse_scenario(scenario).settings(method=method, replicates=replicates, jobs=1)
    outcomes = Counter()
    for seed in range(data_sets):
        found = control(simulate(scenario, seed=seed), settings.replace(seed=seed), flat="2021-24")
        outcomes.update(found.summary.select("control", "outcome").rows())
    return outcomes


def waves(factor):
    return [{"weeks": weeks, "factor": factor} for weeks in ("17:40", "73:85")]


if __name__ == "__main__":
    for factor, people, dispersion in [
        (1.6, 200_000, 1),
        (1.6, 200_000, 3),
        (1.6, 20_000, 1),
        (1.2, 200_000, 1),
        (1.2, 200_000, 3),
        (1.2, 20_000, 1),
    ]:
        case = {"waves": waves(factor), "people": people, "overdispersion": dispersion}
        shares = (f"{each:.1%}" for each in window_errors(case, DATA_SETS))
        print(f"windows: ×{factor}, {people:,} an arm, dispersion {dispersion}:", *shares)
    for method in ("mle", "v7.5"):
        counted = control_outcomes({"people": 1_000_000}, method, DATA_SETS)
        print(f"control: {method}:", *sorted(counted.items()), sep="\n  ")

"""The designs that bench/calibrate.py simulates, as changes to the scenario `registry-null`."""

import math

from kcor_fast.simulation.catalog import SELECTION_KINDS
from kcor_fast.simulation.scenarios import REGISTRY_WAVES
from tests.simulation.known_truths import sized


def excess(weeks, factor=2, arm="treated", shape="step"):
    return {f"{arm}.waves": [{"weeks": weeks, "factor": factor, "shape": shape}]}


def fading(half_life, depth=0.75):
    selection = {"half_life": half_life, "depth": depth, "uptake": 0.75}
    return {"base": "uneven-null", "selection": selection}


ILLNESS = {"base": "illness-selection"}
LOGNORMAL = {"control.frailty": {"law": "lognormal", "sigma": math.sqrt(math.log(11))}}
SELECTIONS = {
    **SELECTION_KINDS,
    "illness of 4 weeks": {**ILLNESS, "illness.weeks": 4},
    "illness of 26 weeks": {**ILLNESS, "illness.weeks": 26},
    "illness of exponential length": {**ILLNESS, "illness.shape": 1},
    "illness of nearly fixed length": {**ILLNESS, "illness.shape": 20},
    "illness, and both kinds of noise": {**ILLNESS, "shocks": {"shared": 0.1, "own": 0.05}},
    "depth 0.75, half-life 4 days": fading(4 / 7),
    "depth 0.75, half-life 1 week": fading(1),
    "no selection, 24,000 treated": {"base": "uneven-null", **sized(24_000)},
    "depth 0.45, half-life 8 weeks, 24,000 treated": {**fading(8, 0.45), **sized(24_000)},
    "illness, 24,000 treated": {**ILLNESS, **sized(24_000)},
    "depth 0.45, half-life 8 weeks, 9,000 treated": {**fading(8, 0.45), **sized(9_000)},
    "no selection, lognormal frailty": {"base": "uneven-null", **LOGNORMAL},
    "the arms are not the whole population": {"base": "fading-selection"},
}
DISTORTIONS = {
    "Selection fades, half-life 10 weeks": fading(10),
    "Selection fades, half-life 2 weeks": fading(2),
    "Selection fades, half-life 1 week": fading(1),
    "×2 in one arm, 4 weeks inside the long window": excess("2023-25:2023-28"),
    "×2 in the other arm, all of a short window": excess("2022-22:2022-25", arm="control"),
    "×2 in one arm, all of the first window": excess("2021-26:2021-36"),
    "×2 in one arm, a single quiet week": excess("2023-25:2023-25", arm="control"),
    "Selection fades, half-life 4 days": fading(4 / 7),
    "Selection fades, half-life 8 weeks, 24,000 treated": {**fading(8, 0.45), **sized(24_000)},
    "Lognormal frailty of variance 10 in one arm": LOGNORMAL,
    "A smooth bump to ×1.1 over the anchor weeks": excess("2:13", 1.1, shape="bump"),
    "×1.1 in one arm, all of the long window": excess("2023-19:2023-40", 1.1),
    "×1.3 in one arm, between the windows": excess("2021-41:2022-12", 1.3),
}


def leaving(weeks, share, illness=None):
    return {"weeks": weeks, "share": share, "illness": illness}


def protected(wave, treated):
    return {**IN_WAVE, "waves.0.factor": wave, "effects.0.factor": treated / wave}


UNEVEN, LATER_DOSE, IN_WAVE = ({"base": x} for x in ("uneven-null", "later-dose", "anchor-in-wave"))
THE_WELL = leaving("20:31", 0.7, illness={})
LEAVING_AT_RANDOM = {"censoring": leaving("0:151", 0.5)}
# Each is a scenario, and may have `settings` beside its own keys.
SOUND = {
    "200,000 an arm": {},
    "20,000 an arm": {"people": 20_000},
    "5,000 an arm": {"people": 5_000},
    "2,000 an arm: 16 deaths in each anchor": {"people": 2_000},
    "A late enrollment, anchored in calm weeks outside the windows": protected(1, 1),
    "The same, 20,000 an arm": {**protected(1, 1), "people": 20_000},
    "Half of both arms leave at random": LEAVING_AT_RANDOM,
    "Gompertz slope 0.12, analysed as 0.085": {"gamma": 0.12, "settings": {"gamma": 0.085}},
    "Lognormal frailty, σ = 0.6 against 1": {
        "treated.frailty": {"law": "lognormal", "sigma": 0.6},
        "control.frailty": {"law": "lognormal", "sigma": 1},
    },
}
CAUGHT = {
    "250 treated: 2 deaths in their anchor": {"treated.people": 250},
    "1,000 treated: 8 deaths in their anchor": {"treated.people": 1_000},
    "Anchor in a wave of ×1.3, which the treatment lowers to ×1.1": IN_WAVE,
    "The same, with a skip that reaches the quiet window": {**IN_WAVE, "settings": {"skip": 24}},
    "70% of the well among the treated leave in weeks 20-31": LATER_DOSE,
    "10% of them do": {**LATER_DOSE, "treated.censoring.share": 0.1},
    "70% of the treated leave at random": {**LATER_DOSE, "treated.censoring.illness": None},
    "70% of the well leave in both arms": {**UNEVEN, "censoring": THE_WELL},
    "Selection fades, half-life 10 weeks": fading(10),
}
UNCAUGHT = {
    "Waves strike the frail harder (excess on z^1.35), 600,000 treated": {
        **UNEVEN,
        "waves.0.power": 1.35,
        "waves.1.power": 1.35,
    },
    "A late enrollment; ×1.2 reaches 12 weeks into its first window": {"base": "late-enrollment"},
    "The wave correction of 1.27, where the wave strikes all alike": {
        "settings": {"wave": REGISTRY_WAVES[0]}
    },
    "Anchor in a wave of ×1.1, which the treatment prevents": protected(1.1, 1),
    "Anchor in a wave of ×1.3, lowered to ×1.1, 20,000 an arm": {**IN_WAVE, "people": 20_000},
    "70% of each arm leave: the treated if well, the others at random": {
        **LATER_DOSE,
        "control.censoring": leaving("20:31", 0.7),
    },
    "70% of the well among 60,000 treated leave in the skipped weeks": {
        **LATER_DOSE,
        **sized(60_000),
        "treated.censoring.weeks": "0:1",
    },
    "Selection fades, half-life 4 days": fading(4 / 7),
    "Selection fades, half-life 8 weeks, 24,000 treated": {**fading(8, 0.45), **sized(24_000)},
    "Lognormal frailty of variance 10 in one arm": LOGNORMAL,
}

SPARSE = {"base": "sparse-strata"}
# Each is the number of registries to draw, and a scenario or a population's people and regions.
STRATIFIED = {
    "6,000 against 1,500 people in each": [(400, {**SPARSE, "strata": x}) for x in (6, 30, 200)]
    + [(400, {**SPARSE, "strata": 1000})],
    "1,500 against 300 in each": [(400, {**SPARSE, "treated.people": 1500, "control.people": 300})],
    "6,000 against 1,500, ×1.5 in weeks 14-39": [
        (400, {**SPARSE, "effects": {"weeks": "14:39", "factor": 1.5}})
    ],
    "`unlike-ages`": [(400, {"base": "unlike-ages"})],
    "A population of 2 million": [(400, (2e6, x)) for x in (1, 5, 33)] + [(400, (2e6, 167))],
    "A population of 200,000": [(400, (2e5, x)) for x in (1, 10)],
    "A population of 10 million": [(400, (1e7, 14))],
    "6,000 against 1,500, 8% noise in each arm that its strata share": [
        (400, {**SPARSE, "shocks": {"own": 0.08}})
    ],
}
CITIES = (20_000, 35_000, 60_000, 110_000, 200_000)

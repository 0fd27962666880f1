"""The designs that bench/calibrate.py simulates, as changes to the scenario `registry-null`."""

import math

from kcor_fast.simulation.catalog import SELECTION_KINDS
from kcor_fast.simulation.scenarios import REGISTRY_WAVES
from tests.simulation.known_truths import entering_later, sized, slow_noise


def excess(weeks, factor=2, arm="treated", shape="step"):
    return {f"{arm}.waves": [{"weeks": weeks, "factor": factor, "shape": shape}]}


def fading(half_life, depth=0.75):
    selection = {"half_life": half_life, "depth": depth, "uptake": 0.75}
    return {"base": "uneven-null", "selection": selection}


ILLNESS = {"base": "illness-selection"}
LOGNORMAL = {"control.frailty": {"law": "lognormal", "sigma": math.sqrt(math.log(11))}}
SELECTIONS = {
    **SELECTION_KINDS,
    "illness of nearly fixed length": {**ILLNESS, "illness.shape": 20},
    "the arms are not the whole population": {"base": "fading-selection"},
}


def leaving(weeks, share, illness=None):
    return {"weeks": weeks, "share": share, "illness": illness}


def protected(wave, treated):
    return {**IN_WAVE, "waves.0.factor": wave, "effects.0.factor": treated / wave}


def harder_on_the_frail(power):
    return {**UNEVEN, "waves.0.power": power, "waves.1.power": power}


def effect(factor, weeks="14:39", shape="step"):
    return {**UNEVEN, "effects": {"weeks": weeks, "factor": factor, "shape": shape}}


UNEVEN, LATER_DOSE, IN_WAVE = ({"base": x} for x in ("uneven-null", "later-dose", "anchor-in-wave"))
LEAVING_AT_RANDOM = {"censoring": leaving("0:151", 0.5)}
# Each is a scenario, and may have `settings` beside its own keys.
SOUND = {
    "200,000 an arm": {},
    "2,000 an arm": {"people": 2_000},
    "Half of both arms leave at random": LEAVING_AT_RANDOM,
    "Gompertz slope 0.12, analysed as 0.085": {"gamma": 0.12, "settings": {"gamma": 0.085}},
    "Both arms enter over 13 weeks": entering_later(0, 13),
}
CAUGHT = {
    "1,000 treated": {"treated.people": 1_000},
    "Anchor in a wave of ×1.3, ×1.1 if treated": IN_WAVE,
    "70% of the well treated leave": LATER_DOSE,
    "Selection fades, half-life 10 weeks": fading(10),
    "×2 in one arm, 4 quiet weeks": excess("2023-25:2023-28"),
}
UNCAUGHT = {
    "Waves act on frailty to the power 1.35": harder_on_the_frail(1.35),
    "The power is 1.6": harder_on_the_frail(1.6),
    "A wave of ×1.2 reaches into the first window": {"base": "late-enrollment"},
    "A needless wave correction of 1.27": {"settings": {"wave": REGISTRY_WAVES[0]}},
    "Anchor in a wave of ×1.1, none if treated": protected(1.1, 1),
    "Anchor in a wave of ×1.3, ×1.1 if treated, 20,000 an arm": {**IN_WAVE, "people": 20_000},
    "70% of each arm leave, the treated only if well": {
        **LATER_DOSE,
        "control.censoring": leaving("20:31", 0.7),
    },
    "70% of the well treated leave in the skip": {
        **LATER_DOSE,
        **sized(60_000),
        "treated.censoring.weeks": "0:1",
    },
    "Selection fades, half-life 4 days": fading(4 / 7),
    "Selection fades, half-life 8 weeks, 24,000 treated": {**fading(8, 0.45), **sized(24_000)},
    "Lognormal frailty of variance 10 in one arm": LOGNORMAL,
    "Slow noise in each arm: 5%, autocorrelation 0.8": slow_noise(0.05, 0.8),
    "Slow noise: 10%, autocorrelation 0.9": slow_noise(0.1, 0.9),
    "The untreated enter 4 weeks later": entering_later(4),
    "They enter 13 weeks later": entering_later(13),
    "They enter 26 weeks later": entering_later(26),
}
EFFECTS = {
    "×0.5 in weeks 14-39": effect(0.5),
    "×1.5 in weeks 14-39": effect(1.5),
    "The same, 60,000 treated": effect(1.5) | sized(60_000),
    "×1.5 from week 14 on": effect(1.5, "14:151"),
}

SPARSE = {"base": "sparse-strata"}
# Each is a scenario, or a population's people, regions and noise.
STRATIFIED = {
    "6,000 against 1,500 people in each": [{**SPARSE, "strata": x} for x in (6, 1000)],
    "The same, 8% shared noise": [{**SPARSE, "shocks": {"own": 0.08}}],
    "A population of 200,000": [(2e5, 10)],
    "2 million": [(2e6, 1), (2e6, 33)],
    "2 million, 8% shared noise": [(2e6, 1, 0.08), (2e6, 33, 0.08)],
    "2 million, slow shared noise": [(2e6, 1, 0.05, 0.8)],
    "10 million": [(1e7, 14)],
    "10 million, 8% shared noise": [(1e7, 1, 0.08)],
}
CITIES = (20_000, 35_000, 60_000, 110_000, 200_000)

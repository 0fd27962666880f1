"""The studies. Published values are only for comparison; nothing is fitted to them."""

from collections.abc import Iterable
from itertools import product
from typing import Any

from ..core.errors import KcorError, suggest
from ..core.weeks import WEEKS_A_YEAR
from ..settings.methods import METHODS
from .scenarios import REGISTRY_WAVES, arms
from .studies import Case, Published, Study


def _based_on(base: str, **changes: Any) -> dict[str, Any]:
    return {"base": base, **changes}


def _episode(weeks: str, factor: float, shape: str = "step") -> list[dict[str, Any]]:
    return [{"weeks": weeks, "factor": factor, "shape": shape}]


def _quiet(*windows: str) -> dict[str, Any]:
    return {"quiet_windows": windows}


def _published(
    source: str, measure: str, cases: Iterable[Case], values: Iterable[float]
) -> list[Published]:
    pairs = zip(cases, values, strict=True)
    return [Published(source, case.name, measure, value) for case, value in pairs]


def _joint(shape: str, factor: float, first: int, last: int) -> Case:
    scenario = _based_on("joint", effects=_episode(f"{first}:{last}", factor, shape))
    name = f"{shape} ×{factor}, weeks {first}-{last}"
    return Case(name, scenario, {"report_week": last}, drawn=factor > 1 or shape == "step")


def _positive(suffix: str, *windows: str) -> list[Case]:
    return [
        Case(
            f"×{factor}{suffix}",
            _based_on("positive", effects=_episode("20:80", factor)),
            _quiet(*windows),
        )
        for factor in (1.2, 0.8)
    ]


_GAMMA_NULL = Case("gamma null", _based_on("gamma-null"))
_LOGNORMAL = Case("lognormal", _based_on("lognormal-null"))
_SPARSE = Case("sparse", _based_on("gamma-null", people=1000, k=0.0005))
_SHOCK = _episode("30:49", 2)
_SHOCKED = {
    "both arms ×2": _based_on("gamma-null", waves=_SHOCK),
    "one arm ×2": {"base": "gamma-null", "treated.waves": _SHOCK},
}
_EFFECT_IN_QUIET = _positive("", "20:80")
_EFFECT_BEFORE_QUIET = _positive(", quiet after", "81:149")
_EARLY_STEPS = [_joint("step", factor, 10, 25) for factor in (1.2, 0.8)]
_VERDICT_MEASURES = ("kcor", "wide_coverage", "wide_excludes_1", "not_identified")

# Cox regression customarily starts at enrollment, and the published one does.
_COX_CASES = [
    Case(
        f"θ = {theta}",
        {"base": "cox-null", "treated.frailty": theta},
        {"skip": 0},
        theta in (1, 5, 20),
    )
    for theta in (0, 0.5, 1, 2, 5, 10, 20)
]
_COX_NULL = Study(
    "cox-null",
    "No effect, but one arm is more heterogeneous: Cox regression beside KCOR",
    _COX_CASES,
    [
        *_published(
            "Table 6", "cox", _COX_CASES, (0.988, 0.965, 0.944, 0.902, 0.804, 0.701, 0.551)
        ),
        *_published(
            "Table 6",
            "ratio_at_true_theta",
            _COX_CASES,
            (0.988, 0.990, 0.992, 0.991, 0.993, 1.020, 1.024),
        ),
        *_published(
            "Table 6",
            "drift",
            _COX_CASES,
            (
                WEEKS_A_YEAR * slope
                for slope in (7.6e-4, -3.8e-5, -3e-4, 3.7e-4, -5.3e-4, 3.2e-4, -1.6e-4)
            ),
        ),
    ],
    shown=(
        "cox",
        "ratio_at_true_theta",
        "kcor",
        "theta_treated",
        "wide_coverage",
        "not_identified",
    ),
    report_week=51,
    comparators=True,
)

_MISSPECIFIED = [
    _LOGNORMAL,
    Case(
        "two-point",
        arms(
            treated={"law": "two-point", "ratio": 10, "share": 0.1},
            control={"law": "two-point", "ratio": 3, "share": 0.3},
        ),
    ),
    Case(
        "bimodal",
        arms(
            treated={"law": "bimodal", "ratio": 6, "share": 0.3, "sigma": 0.3},
            control={"law": "bimodal", "ratio": 2, "share": 0.3, "sigma": 0.3},
        ),
    ),
    Case(
        "shared in subgroups",
        arms(
            treated={"law": "shared", "variance": 0.5, "groups": 20, "group_variance": 0.3},
            control={"law": "shared", "variance": 0.2, "groups": 20, "group_variance": 0.1},
        ),
    ),
]

_TAILS = [
    Case("no effect", _based_on("tail-sampling")),
    *(
        Case(
            f"×{factor}{suffix}",
            _based_on("tail-sampling", effects=_episode("20:80", factor)),
            settings,
        )
        for suffix, settings in (("", {}), (", quiet after", _quiet("81:119")))
        for factor in (1.2, 0.8)
    ),
]

_COMPARATORS = Study(
    "comparators",
    "Cox, frailty Cox, piecewise Cox and RMST beside KCOR",
    [
        _GAMMA_NULL,
        _LOGNORMAL,
        Case("both arms ×2", _SHOCKED["both arms ×2"]),
        _SPARSE,
        *_EARLY_STEPS,
        Case("×1.2 throughout, equal θ", {"frailty": 1, "effects": _episode("0:119", 1.2)}),
    ],
    [
        *_published("Table 9", "cox", [_GAMMA_NULL, *_EARLY_STEPS], (0.87, 1.18, 0.83)),
        *_published("Table 9", "frailty_cox", [_GAMMA_NULL, *_EARLY_STEPS], (0.94, 1.19, 0.82)),
        *_published("Table 9", "drift", _EARLY_STEPS, (0.018, -0.021)),
        *_published("Table 10", "kcor", [_GAMMA_NULL, _LOGNORMAL], (1.0, 1.0)),
    ],
    shown=("kcor", "cox", "frailty_cox", "cox_first", "cox_last", "rmst", "rmst_neutralized"),
    comparators=True,
)

_COVERAGE_CASES = [_GAMMA_NULL, *_EFFECT_IN_QUIET, _LOGNORMAL, _SPARSE, *_EFFECT_BEFORE_QUIET]
_COVERAGE = Study(
    "coverage",
    "How often the 95% bootstrap confidence interval covers the truth",
    _COVERAGE_CASES,
    _published(
        "Table 11", "coverage", _COVERAGE_CASES, (0.942, 0.938, 0.935, 0.893, 0.876, 0.938, 0.935)
    ),
    shown=("bias", "spread", "wide_coverage", "coverage", "not_identified"),
    data_sets=500,
    replicates=200,
)

_RECOVERY_CASES = [
    Case(
        f"{name}, {weeks} weeks",
        {
            "weeks": weeks,
            "people": 1_000_000,
            "gamma": 0.085,
            "frailty": {"law": law, "variance": 1},
            "waves": _episode("10:17", 1.8) + _episode("30:35", 2.5),
            "noise": noise,
        },
        {"skip": 0, **_quiet("0:9", "18:29", f"36:{weeks - 1}")},
        drawn=weeks == 104,
    )
    for name, law, noise in (
        ("own model", "gamma-first-order", False),
        ("exact curve", "gamma", False),
        ("with noise", "gamma", True),
    )
    for weeks in (104, 156, 208)
]
_THETA_RECOVERY = Study(
    "theta-recovery",
    "Recovering θ = 1 to 20 at 1 to 20% yearly mortality, through two waves",
    _RECOVERY_CASES,
    _published("v7.5 note", "worst_error", _RECOVERY_CASES[:3], (0.0493, 0.0349, 0.0214)),
    shown=("worst_error", "median_error", "theta_reset"),
    methods=[name for name, method in METHODS.items() if method.gompertz],
    recovers_theta=True,
)

_HALF_LIVES = {"4 days": 4 / 7, "1 week": 1, "2 weeks": 2, "4 weeks": 4, "10 weeks": 10}
_FADING = [
    Case(
        f"half-life {name}, skip {skip}",
        _based_on("fading-selection", selection={"half_life": half_life}),
        {"skip": skip},
        drawn=skip == 2,
    )
    for (name, half_life), skip in product(_HALF_LIVES.items(), (0, 2, 4, 8))
]
_PULSE = _episode("14:39", 1.5)
_AS_FITTED = {"half_life": 8, "depth": 0.45, "uptake": 0.75}
SELECTION_KINDS = {
    "no selection": _based_on("uneven-null"),
    "depth 0.45, half-life 8 weeks": _based_on("uneven-null", selection=_AS_FITTED),
    "illness of widely varying length": _based_on("illness-selection"),
    "illness of more even length": _based_on("illness-selection", illness={"shape": 2}),
    "the treated start sicker": _based_on("uneven-null", selection={**_AS_FITTED, "depth": -0.15}),
    "×1.5 in weeks 14-39": _based_on("uneven-null", effects=_PULSE),
    "×1.5 in weeks 14-39, and illness": _based_on("illness-selection", effects=_PULSE),
    "a real effect builds up, lasts": _based_on(
        "uneven-null", effects=_episode("0:25", 1.3, "lasting")
    ),
}
_FADING_SELECTION = Study(
    "fading-selection",
    "A healthy start that fades: what the estimate if selection fades corrects and erases",
    [*_FADING, *(Case(name, each, {"report_week": 52}) for name, each in SELECTION_KINDS.items())],
    shown=("kcor", "wide_excludes_1", "not_identified", "selection_kcor", "selection_coverage"),
    data_sets=50,
    report_week=151,
    selection=True,
    remark=(
        "KCOR by mle, beside the estimate if selection fades, which treats all smooth, fading "
        "divergence as selection. The last case has no selection, but a real effect that builds "
        "up to ×1.3 and lasts: that estimate erases it. The last eight cases have 600,000 "
        "treated and report week 52."
    ),
)

_WAVE_CASES = [
    Case(
        f"excess on {name}, correction {factor or 'off'}",
        {"base": "registry-null", "waves.0.power": power},
        {"wave": REGISTRY_WAVES[0], "wave_factor": factor} if factor else {},
    )
    for (name, power), factor in product((("z", 1), ("z^1.35", 1.35)), (None, 1.27, 1.4))
]

_STUDIES = (
    _COX_NULL,
    Study(
        "gamma-null",
        "No effect, gamma frailty of variance 1.0 against 0.3",
        [_GAMMA_NULL],
        [Published("Table 9, a bound", _GAMMA_NULL.name, "drift", 0.005)],
        shown=("bias", "spread", "drift", "wide_coverage", "not_identified"),
        data_sets=400,
    ),
    Study(
        "mixture-null",
        "No effect, two mixtures of five frailty classes",
        [Case("mixtures", _based_on("mixture-null"))],
        shown=("kcor", "spread", "drift", "wide_coverage", "not_identified"),
    ),
    Study(
        "positive",
        "The treated arm's hazard is multiplied in weeks 20 to 80",
        [*_EFFECT_IN_QUIET, *_EFFECT_BEFORE_QUIET, *_positive(", quiet around", "0:19", "81:149")],
        [
            *_published("Table 8", "raw_ratio", _EFFECT_IN_QUIET, (1.107, 0.825)),
            *_published("Table 8", "kcor", _EFFECT_IN_QUIET, (1.107, 0.825)),
        ],
        shown=_VERDICT_MEASURES,
    ),
    Study("misspecified", "No effect, and frailty that is not gamma", _MISSPECIFIED),
    Study(
        "tail-sampling",
        "One arm from the tails of a frailty distribution, the other from its middle",
        _TAILS,
        shown=_VERDICT_MEASURES,
    ),
    Study(
        "joint",
        "Unequal frailty together with an effect before, after or inside the quiet weeks",
        [
            *(
                _joint(shape, factor, *weeks)
                for weeks in ((10, 25), (150, 190))
                for shape in ("step", "ramp", "bump")
                for factor in (1.2, 0.8)
            ),
            _joint("step", 1.2, 70, 95),
        ],
        shown=_VERDICT_MEASURES,
        data_sets=50,
    ),
    Study(
        "contamination",
        "No effect, but hazards double in weeks 30 to 49, inside the quiet weeks",
        [
            Case(f"{name}{suffix}", scenario, settings)
            for suffix, settings in (("", {}), (", left out", _quiet("20:29", "50:80")))
            for name, scenario in _SHOCKED.items()
        ],
    ),
    Study(
        "cohort-size",
        "The gamma null from a thousand to a million people an arm",
        [
            _SPARSE,
            *(
                Case(f"{people:,} an arm", _based_on("gamma-null", people=people))
                for people in (1000, 5000, 20_000, 100_000, 1_000_000)
            ),
        ],
    ),
    _COMPARATORS,
    _COVERAGE,
    _THETA_RECOVERY,
    Study(
        "registry-null",
        "No effect, with the calendar, waves and quiet windows of a national registry",
        [
            Case("200,000 an arm", _based_on("registry-null")),
            Case("20,000 an arm", _based_on("registry-null", people=20_000)),
            Case("200,000, overdispersed ×3", _based_on("registry-null", overdispersion=3)),
        ],
        shown=("bias", "rmse", "theta_reset", "wide_coverage", "not_identified"),
        data_sets=200,
        report_week=151,
    ),
    _FADING_SELECTION,
    Study(
        "wave-correction",
        "No effect, with a wave correction that is needed in some cases and not in others",
        _WAVE_CASES,
        shown=_VERDICT_MEASURES,
        report_week=151,
    ),
)
STUDIES = {study.name: study for study in _STUDIES}


def find_studies(names: Iterable[str]) -> list[Study]:
    """The studies of these names, each once. `all` names every one."""
    found: dict[str, Study] = {}
    for name in map(str.lower, names):
        if name != "all" and name not in STUDIES:
            raise KcorError(f"Unknown study '{name}'. {suggest(name, [*STUDIES, 'all'])}")
        found |= STUDIES if name == "all" else {name: STUDIES[name]}
    return list(found.values())

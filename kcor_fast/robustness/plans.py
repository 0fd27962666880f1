"""Changes to a plan that the variants and the controls share."""

from dataclasses import replace
from typing import Any

from ..analysis.plan import Plan


def with_settings(plan: Plan, **changes: Any) -> Plan:
    """For settings that the plan's own fields do not depend on."""
    return replace(plan, settings=plan.settings.replace(**changes))


def without_wave(plan: Plan) -> Plan:
    return replace(plan, wave_factor=1.0, wave_alpha=None)

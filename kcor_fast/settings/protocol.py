"""A protocol: its text, and how the settings of an analysis depart from it."""

import json
from typing import Any

from .files import FORMAT_KEY, NOT_GIVEN_KEY, PROTOCOL_FORMAT
from .model import PRESPECIFIED, Settings, as_recorded, protocol_of, with_method_decided
from .values import AUTO, with_quoted_codes

_HEADING = """\
# A KCOR protocol: every setting, fixed before any cohorts were compared.
# Deposit this file or its SHA-256, and then run: kcor run INPUT --protocol FILE --full --out DIR
"""


def protocol_text(settings: Settings) -> str:
    """The same settings give the same text."""
    import yaml

    settings = with_method_decided(settings)
    content = with_quoted_codes({name: getattr(settings, name) for name in PRESPECIFIED}) | {
        "pairs": _pairs(settings.pairs),
        "enrollment_pairs": {week: _pairs(pairs) for week, pairs in settings.enrollment_pairs},
        **{x: dict(getattr(settings, x)) for x in ("level_names", "columns")},
        NOT_GIVEN_KEY: as_recorded(settings)["settings_not_given"],
        FORMAT_KEY: PROTOCOL_FORMAT,
    }
    plain = json.loads(json.dumps(content))
    options: dict[str, Any] = {"default_flow_style": None, "allow_unicode": True, "width": 100}
    return _HEADING + yaml.safe_dump(plain, sort_keys=False, **options)


def _pairs(pairs: tuple[tuple[str, str], ...]) -> list[str | list[str]]:
    return [list(pair) if ":" in "".join(pair) else ":".join(pair) for pair in pairs]


def departures(settings: Settings) -> dict[str, Any] | None:
    """The key `protocol` of run.json."""
    if not (protocol := protocol_of(settings)):
        return None
    digest, stated, used = protocol[0], *map(with_method_decided, (protocol[1], settings))
    if AUTO in stated.quiet_windows and as_recorded(used)["quiet_windows_searched"]:
        used = used.replace(quiet_windows=AUTO)
    both = {name: (getattr(stated, name), getattr(used, name)) for name in PRESPECIFIED}
    departed = {name: {"protocol": a, "used": b} for name, (a, b) in both.items() if a != b}
    return {"digest": digest, "departures": departed}

"""The verdict's values, as summary.csv spells them."""

IDENTIFIED, NOT_IDENTIFIED, UNCHECKED = "identified", "not identified", "unchecked"

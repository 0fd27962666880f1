"""What became of the input's rows, for pages and the terminal."""

from collections.abc import Mapping


def row_account(layout: str, read: int, used: int, left_out: Mapping[str, int]) -> list[str]:
    dropped = (f"{count:,} left out: {reason}" for reason, count in left_out.items())
    return [f"{read:,} rows read ({layout})", f"{used:,} used", *dropped]

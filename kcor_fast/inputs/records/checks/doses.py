"""Checks of doses."""

from collections.abc import Iterator

import polars as pl

from kcor_kernels.records.people import DOSES_OUT_OF_ORDER

from .evidence import Records, people_have


def doses_out_of_order(records: Records) -> Iterator[str]:
    if count := records.count(pl.col("marks") & DOSES_OUT_OF_ORDER > 0):
        yield (
            f"{people_have(count)} a dose dated before the one before it. Their "
            "level is the highest dose before enrollment. Check the order of the columns."
        )

"""From the groups of people to their times at risk on the calendar, with their doses."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from kcor_kernels.records.people import NEVER

from ...cohorts.histories import Histories
from ...core.errors import KcorError
from ...core.weeks import week_of
from ..cells.births import BirthYears
from ..cells.dates import ORIGIN
from .counting import Counting
from .grouping import dose_names
from .membership import DIES

_ENTRY, _LEAVES = pl.col("entry"), pl.col("leaves")


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The groups of `with_follow_up`, with the exact weeks of their doses.

    They are followed up to `last_week`, and for `last_t` weeks after an entry. `births` has the
    years behind their codes, unless these have become ages at entry.
    """

    people: pl.DataFrame
    counting: Counting
    last_week: int
    last_t: int = NEVER
    births: Sequence[BirthYears] = ()

    def histories(self) -> Histories:
        if not self.counting.has_doses:
            raise KcorError(
                f"{self.counting.name} was read without dates of doses, since --column group sets "
                "its cohorts. Name the dates too: --column dose1=NAME, or --column dose=NAME if "
                "each dose has a row."
            )
        end = (_ENTRY + self.last_t).clip(upper_bound=self.last_week)
        people = self.people.with_columns(
            first=pl.max_horizontal(self._born(), pl.when(_ENTRY < NEVER).then(_ENTRY)),
            last=pl.min_horizontal(_LEAVES, end),
            dies=(pl.col("ending") >= DIES) & (end >= _LEAVES),
        ).filter(pl.col("reason").is_null(), pl.col("first") <= pl.col("last"))
        people, strata = self.counting.with_strata(people)
        return Histories(
            strata,
            people["stratum"].to_numpy(),
            people["first"].to_numpy(),
            people["last"].to_numpy(),
            people["dies"].to_numpy(),
            people["people"].to_numpy().astype(np.float64),
            tuple(people[name].to_numpy() for name in dose_names(people)),
        )

    def _born(self) -> pl.Expr:
        """The groups know a birth's week only after the first enrollment, and else its year."""
        if not self.births:
            return pl.col("born")
        new_years = [week_of(date(max(year, 1), 1, 1)) - ORIGIN for year, _ in self.births]
        new_year = pl.lit(pl.Series(new_years, dtype=pl.Int32)).gather(pl.col("birth"))
        return pl.max_horizontal("born", new_year)

"""What the readers of all formats share: counting rows left out, strata, and follow-up."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cohorts.table import ALL, POOLED, Enrollment, Floats, Stratum
from ..core import limits
from ..core.errors import KcorError
from ..core.weeks import Moment, format_week
from ..runtime.progress import Advance
from ..settings import Settings
from .cells.births import BirthGrid, BirthYears
from .cells.columns import Codebook, Codes, Column, combinations, group_label
from .files.source_table import SourceTable
from .formats import Format
from .where import Where

Mask = NDArray[np.bool_]


class FormatReader(ABC):
    """Reads the sheets of one registry one by one, and then returns their enrollments."""

    def __init__(self, settings: Settings, name: str) -> None:
        self.settings = settings
        self.name = name
        self.group_names: tuple[str, ...] = settings.by
        self.rows_read = 0
        self.left_out: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.outcome: str | None = None
        self.first_birth_year: int | None = None
        self._where = Where(settings)
        self._births: Codebook[BirthYears] = Codebook()
        self._labels: Codebook[str] = Codebook()
        self._groups: Codebook[tuple[int, ...]] = Codebook()

    @abstractmethod
    def add(self, sheet: SourceTable, layout: Format, advance: Advance) -> None: ...

    def finish(self) -> None:  # noqa: B027
        """After the last `add`. A reader may leave its sheets until then, to read them together."""

    @abstractmethod
    def enrollments(self) -> list[Enrollment]: ...

    def skip(self, rows: int, reason: str) -> None:
        """Account for rows that were read, and not passed on."""
        if rows:
            self.rows_read += rows
            self.left_out[reason] += rows

    def _label_column(self, position: int, label: Callable[[str], str] = group_label) -> Column:
        return Column(position, lambda text: self._labels.code(label(text)), np.intp)

    def _group_codes(self, columns: Sequence[Codes], rows: int) -> Codes:
        """One code for each combination of codes."""
        if not columns:
            return np.full(rows, self._groups.code(()))
        numbers, examples = combinations(columns)
        distinct = zip(*(codes[examples].tolist() for codes in columns), strict=True)
        codes = np.array([self._groups.code(each) for each in distinct], np.intp)
        self._check_size(len(self._groups.values), 1, slack=5)
        return codes[numbers]

    def _birth_grid(self, width: int) -> BirthGrid:
        grid = BirthGrid(self._births.values, width, self.settings)
        self.first_birth_year = grid.first_year
        self.warnings += grid.warnings()
        return grid

    def _stratum(self, births: BirthYears | None, label_codes: Iterable[int]) -> Stratum:
        stratum = Stratum(births, tuple(self._labels.values[code] for code in label_codes))
        if stratum.groups and stratum.label in (ALL, POOLED):
            raise KcorError(
                f"{self.name}: column '{self.group_names[0]}' has the value '{stratum.label}', "
                "which names a stratum that is derived from the others. Delete or rename it."
            )
        return stratum

    def _last_t(self, enrollment: int | None) -> int | None:
        """The last week of follow-up that the settings allow."""
        try:
            return Moment.parse(self.settings.end).since(enrollment) if self.settings.end else None
        except ValueError as error:
            raise KcorError(
                f"{self.name}: the end {error}. Add --enroll, or give --end as a number of weeks."
            ) from None

    def _report_absent(self, absent: Sequence[int], any_left: bool, cause: str) -> None:
        weeks = ", ".join(map(format_week, absent))
        if not any_left:
            raise KcorError(
                f"{self.name} has no follow-up for enrollment {weeks}: {cause}. "
                "Check --enroll and --end."
            )
        if absent:
            self.warnings.append(f"Enrollment {weeks} is left out: {cause}.")

    def _nobody_left(self) -> KcorError:
        if not self.rows_read:
            return KcorError(f"{self.name} has a header but no rows. Export it again.")
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in self.left_out.items())
        return KcorError(
            f"{self.name}: every row was left out ({reasons}). "
            "Check --enroll, --end and --birth-years against the input."
        )

    def _check_size(self, cohorts: int, weeks: int, slack: int = 1) -> None:
        """`slack` allows for cohorts that will be merged, as single birth years are."""
        if weeks > limits.MAX_WEEKS:
            raise KcorError(
                f"{self.name}: follow-up lasts {weeks:,} weeks, and the limit is "
                f"{limits.MAX_WEEKS:,}. Correct the latest dates, or give --end."
            )
        too_many = cohorts > slack * limits.MAX_COHORTS
        if too_many or cohorts * weeks > slack * limits.MAX_COHORT_WEEKS:
            raise KcorError(
                f"{self.name} makes too many cohorts ({cohorts:,} or more). The limits are "
                f"{limits.MAX_COHORTS:,} cohorts and {limits.MAX_COHORT_WEEKS:,} weeks in all. "
                "Use fewer enrollments, or --by columns with fewer values."
            )


def sort_strata(strata: Sequence[Stratum]) -> tuple[tuple[Stratum, ...], Codes]:
    """The distinct strata in order, and where each given one is among them."""
    distinct = sorted(set(strata), key=Stratum.order)
    position = {stratum: index for index, stratum in enumerate(distinct)}
    return tuple(distinct), np.array([position[stratum] for stratum in strata], np.intp)


def sum_rows(values: NDArray[Any], targets: Codes, size: int) -> Floats:
    """Add each row of `values` to its target among `size` rows."""
    width = int(np.prod(values.shape[1:]))
    cells = (targets[:, None] * width + np.arange(width)).ravel()
    sums = np.bincount(cells, values.ravel(), size * width).astype(np.float64, copy=False)
    return sums.reshape(size, *values.shape[1:])

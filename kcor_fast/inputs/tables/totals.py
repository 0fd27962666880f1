"""Finding rows of a count table that are no further people: totals, replicates and notes."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...cohorts.table import Floats
from ...core.errors import KcorError
from ..cells.columns import Codes, combinations, is_missing
from ..files.source_table import RowBlock, name_key
from ..format_reader import Mask

# Totals are found from their counts. These words only decide the cases that remain unclear.
_TOTAL_WORD = re.compile(
    r"(?:grand|sub)?total[ei]?|totaal|totalt|all(?:e|a|ages|sexes)?|bothsexes|overall|sum|summe"
    r"|(?:ins)?gesamt|celkem|spolu|razem|ogołem|ensemble|tous|todos|ialt|yhteensa|osszesen"
    r"|всего|итого|[合総总]?[計计]|総数"
)
_REPLICATE = re.compile(
    r"(?:mc|montecarlo|rep|replicate|replication|resample|boot|bootstrap|sim|simulation|iter"
    r"|iteration|draw|imp|imputation|seed|run)(?:id|no|nr|num|number|index|idx|iter|iteration|run)?"
)
_SUM_TOLERANCE = 0.1
_MOST_NOTES = 50
_WORD = re.compile(r"[^\W\d]{2}")


class Key(NamedTuple):
    """A column that tells series apart. `label` gives the text of one of its codes."""

    title: str
    label: Callable[[int], str]


class Total(NamedTuple):
    rows: Mask
    name: str  # like "Sex is 'Total'"
    is_exact: bool


class Overlaps:
    """Searches rows with `t`, `alive`, `dead`, `enrollment`, perhaps `outcome`, and `keys`."""

    def __init__(self, rows: pl.DataFrame, keys: Mapping[str, Key], source: str) -> None:
        self.warnings: list[str] = []
        self._source = source
        self._keys = keys
        names = [*keys, *(name for name in ("enrollment", "outcome") if name in rows.columns)]
        codes = {name: rows[name].fill_null(-1).to_numpy().astype(np.intp) for name in names}
        self._series, examples = combinations([each + 1 for each in codes.values()])
        self._codes = {name: each[examples] for name, each in codes.items()}
        self._t = rows["t"].to_numpy()
        self._at_risk, self._deaths = (
            rows[name].fill_nan(0).to_numpy() for name in ("alive", "dead")
        )
        self._start = np.bincount(self._series, self._at_risk * (self._t == 0))
        self._is_kept = np.ones(len(examples), np.bool_)

    def totals(self, columns: Sequence[str], spared: Collection[str] = ()) -> Iterator[Total]:
        """The totals along each of these columns, then those over several at once.

        Exposure levels are never summed, so a level is taken for a total only if it is the exact
        sum of the others. A level in `spared` is never a total.
        """
        axes = self._axes(columns)
        summed = [name for axis in axes for name in axis if name != "level"]
        wide = [x for x in ([x for x in summed if x != "birth"], summed) if len(x) > 1]
        found = []
        for group in (axes, *([axis] for axis in wide if axis not in axes)):
            # All columns are tested on the same rows, since only they show a grand total.
            new = [each for axis in group for each in self._totals_along(axis, spared)]
            for is_total, has_value, name, is_exact in new:
                self._is_kept &= ~is_total
                found.append((has_value, name))
                yield Total(is_total[self._series], name, is_exact)
        margins = [name for has_value, name in found if (has_value & self._is_kept).any()]
        if len(margins) > 1:
            raise KcorError(
                f"{self._source} counts the same people in the rows where {margins[0]} and in "
                f"those where {margins[1]}. Export it split by one of the two columns, or by both."
            )

    def _axes(self, columns: Sequence[str]) -> list[list[str]]:
        """The columns with several values. A code and its name make one axis."""
        axes: dict[bytes, list[str]] = {}
        for name in columns:
            numbers, examples = self._numbered([name])
            if len(examples) > 1:
                axes.setdefault(examples[numbers].tobytes(), []).append(name)
        return list(axes.values())

    def _numbered(self, names: Sequence[str]) -> tuple[Codes, Codes]:
        return combinations([self._codes[name] + 1 for name in names])

    def _context(self, axis: Sequence[str]) -> Codes:
        return self._numbered([name for name in self._codes if name not in axis])[0]

    def _labels(self, axis: Sequence[str], series: int) -> list[str]:
        codes = {name: int(self._codes[name][series]) for name in axis}
        return [self._keys[name].label(x) if x >= 0 else "" for name, x in codes.items()]

    def _totals_along(
        self, axis: Sequence[str], spared: Collection[str]
    ) -> Iterator[tuple[Mask, Mask, str, bool]]:
        (value, examples), context = self._numbered(axis), self._context(axis)
        is_shared = self._is_kept & (np.bincount(context, self._is_kept)[context] > 1)
        if not is_shared.any():
            return
        order = np.lexsort((-self._start * is_shared, context))
        tops = order[np.unique(context[order], return_index=True)[1]]
        largest = np.bincount(value[tops], (self._start * is_shared)[tops]).argmax()
        for number, example in enumerate(examples.tolist()):
            labels = self._labels(axis, example)
            is_word = all(map(_is_total, labels))
            is_level = list(axis) == ["level"]
            if not (is_word or number == largest) or (is_level and labels[0] in spared):
                continue
            own = is_shared & (value == number)
            rest = is_shared & ~own & (np.bincount(context, own)[context] > 0)
            titles = (self._keys[name].title for name in axis)
            name = " and ".join(f"{a} is '{b}'" for a, b in zip(titles, labels, strict=True))
            is_exact = self._is_sum_of(own, rest, context, name, is_word and not is_level)
            if is_exact or (is_exact is not None and not is_level):
                yield own, value == number, name, is_exact

    def _is_sum_of(
        self, own: Mask, rest: Mask, context: Codes, name: str, is_word: bool
    ) -> bool | None:
        """True if `own` is the sum of `rest`, False if nearly, and None if it is no total."""
        whole, parts = (np.bincount(context, self._start * each) for each in (own, rest))
        if not whole.sum():
            return None
        ratio = parts.sum() / whole.sum()
        times = max(round(ratio), 1)
        if abs(ratio - times) <= (_SUM_TOLERANCE if times == 1 else 1e-9):
            sums = _Sums(*self._cells(own, rest, context), self._at_risk, self._deaths)
            is_exact = sums.add_up(times) and (is_word or sums.is_informative)
            if is_exact and times > 1 and sums.is_informative:
                raise KcorError(
                    f"{self._source}: the other rows add up to {times} times those where {name}, "
                    "so they hold subtotals. Export the table with its most detailed rows only."
                )
            if times == 1 and is_exact:
                return True
            if times == 1 and (
                sums.deaths_agree_closely or (is_word and np.array_equal(whole, parts))
            ):
                return False
        if is_word and (whole >= parts).all():
            raise KcorError(
                f"{self._source}: the rows where {name} look like totals, but are not the sum of "
                "the others. Export either the totals or their parts, or rename the label."
            )
        if is_word:
            self.warnings.append(
                f"{self._source}: the rows where {name} are not the sum of the others, so they "
                "are counted as separate people. If they are totals, export the table without "
                "them."
            )
        return None

    def _cells(self, own: Mask, rest: Mask, context: Codes) -> tuple[Codes, Mask, Mask]:
        cells = context[self._series] * (int(self._t.max()) + 1) + self._t - self._t.min()
        if cells.max() > 4 * len(cells):
            cells = np.unique(cells, return_inverse=True)[1]
        return cells, own[self._series], rest[self._series]

    def check_for_replicates(self, column: str, *, is_stratum: bool, may_refuse: bool) -> None:
        """Warn or refuse if the column's values start with the same number of people.

        Parts of a population differ in size, so such values are probably replicates of it.
        """
        (value, examples), context = self._numbered([column]), self._context([column])
        present = self._is_kept & (self._start > 0)
        copies = np.bincount(context, present)
        mean = np.bincount(context, self._start * present) / np.maximum(copies, 1)
        compared = present & (copies[context] > 1)
        if 2 * compared.sum() <= present.sum() or mean.max() < 100:
            return
        scatter = ((self._start - mean[context])[compared] ** 2 / mean[context][compared]).mean()
        labels = [self._labels([column], each)[0] for each in examples[np.unique(value[compared])]]
        numbers = sorted(int(label) if label.isdecimal() else -1 for label in labels)
        are_numbered = len(numbers) > 2 and numbers in (
            list(range(first, first + len(numbers))) for first in (0, 1)
        )
        found = f"{self._source}: the cohorts start with the same number of people for each"
        title = self._keys[column].title
        if not scatter and are_numbered and may_refuse and not is_stratum:
            raise KcorError(
                f"{found} {title}, so these look like replicates, which must not be summed. "
                "Give one replicate, or add --set sum_repeats=true if they are different people."
            )
        if not (scatter or is_stratum) or (are_numbered and scatter < 2):
            self.warnings.append(
                f"{found} {title}{', or nearly' if scatter else ''}, and are summed. "
                "If they are the same people again, give one set of them."
            )


class _Sums:
    """The counts of a supposed total beside the sums of its supposed parts, cell by cell."""

    def __init__(
        self, cells: Codes, own: Mask, rest: Mask, at_risk: Floats, deaths: Floats
    ) -> None:
        self._whole, self._parts = (
            np.array([np.bincount(cells, counts * rows) for counts in (at_risk, deaths)])
            for rows in (own, rest)
        )
        risk = self._parts[1] / np.maximum(self._parts[0], 1e-300)
        expected = at_risk * risk[cells]
        used = rest & (expected > 0)
        self._cells = np.count_nonzero(risk)
        # The dispersion of the parts' death rates. It is about 1 if they differ by chance only.
        misfit = ((deaths - expected)[used] ** 2 / expected[used]).sum()
        self._dispersion = misfit / max(used.sum() - self._cells, 1)

    def add_up(self, times: int) -> bool:
        return np.allclose(times * self._whole, self._parts, rtol=1e-9, atol=1e-9)

    @property
    def is_informative(self) -> bool:
        """Whether an exact sum shows a total. It does not if all parts have one death rate."""
        return bool(self._cells >= 3 and self._dispersion > 1e-9)

    @property
    def deaths_agree_closely(self) -> bool:
        """Whether the weekly deaths agree too closely to come from different people."""
        whole, parts = self._whole[1], self._parts[1]
        if self._cells < 20 or whole.sum() < 100 or self._dispersion < 0.3:
            return False
        residuals = whole - parts * whole.sum() / parts.sum()
        return bool((residuals**2).sum() < 0.15 * (whole + parts).sum())


def is_replicate(title: str) -> bool:
    return bool(_REPLICATE.fullmatch(name_key(title)))


def notes_at_end(block: RowBlock) -> int:
    """How many of the last rows have words in the table's first column, and nothing else."""
    if block.cells.schema["0"] != pl.String:
        return 0
    count = 0
    for row in reversed(block.cells.tail(_MOST_NOTES).to_dicts()):
        first = row.pop("0") or ""
        if not _WORD.search(first) or not all(map(_is_empty, row.values())):
            break
        count += 1
    return count


def sums_over_weeks(block: RowBlock, time_column: int) -> Codes:
    """The rows that name no week, or come last, and have a word like Total that no other row has.

    A total with a row for each week is found from its counts instead, by `Overlaps`.
    """
    found = np.zeros(len(block), np.bool_)
    if len(block) < 2:
        return np.flatnonzero(found)
    times = block[time_column].cast(pl.String).fill_null("")
    undated = [text for text in times.unique() if _is_empty(text) or _is_total(text)]
    is_candidate = times.is_in(undated).scatter(len(block) - 1, True)
    for column in block.cells.select(pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)):
        for word in filter(_is_total, column.filter(is_candidate).drop_nulls().unique()):
            if not ((has_word := column.eq_missing(word)) & ~is_candidate).any():
                found |= has_word.to_numpy()
    return np.flatnonzero(found)


def _is_empty(cell: Any) -> bool:
    return cell is None or is_missing(str(cell).strip())


def _is_total(text: str) -> bool:
    return bool(_TOTAL_WORD.fullmatch(name_key(text)))

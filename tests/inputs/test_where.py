"""--where gives what the file would, had it been filtered beforehand."""

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export.aggregation import aggregate_to_file

from .helpers import ENROLL, as_week, assert_same, refusal, some_people
from .test_entry import LAST, WIDE, day, frame, warned

UNCHOSEN = "not chosen by --where"
PEOPLE = some_people(400)
REGIONS = ["1", "2", "North, upper", None]
ROWS = frame(PEOPLE, region=REGIONS * 100, town=[x.group for x in PEOPLE])
SETTINGS = Settings(enroll=ENROLL, columns=WIDE, end=as_week(LAST - 3))
REGION = pl.col("region")


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("region=1,2", REGION.is_in(["1", "2"])),
        ("Region != 1.0", REGION.ne_missing("1")),
        ('region="north, upper",2', REGION.is_in(REGIONS[1:3])),
        ("region=", REGION.is_null()),
        (["region!=", "town=Plzeň"], REGION.is_not_null() & (pl.col("town") == "Plzeň")),
    ],
)
@pytest.mark.parametrize("kind", ["frame", "csv", "linked"])
def test_it_chooses_people(tmp_path, where, kept, kind):
    ROWS.write_csv(path := tmp_path / "people.csv")
    settings = SETTINGS.replace(columns={**WIDE, "id": "id"}) if kind == "linked" else SETTINGS
    table = read(ROWS if kind == "frame" else path, settings.replace(where=where))
    assert_same(table, read(ROWS.filter(kept), settings))
    others = len(ROWS) - len(ROWS.filter(kept))
    assert table.provenance.left_out[UNCHOSEN] == others
    assert table.provenance.rows_read == len(ROWS)
    left_out = table.enrollments[0].left_out
    assert sum(n for (why, _), n in left_out.items() if why == UNCHOSEN) == others


def test_the_cells_of_unchosen_rows_need_not_be_readable():
    rows = ROWS.with_columns(died=pl.when(REGION == "2").then(pl.lit("soon")).otherwise("died"))
    settings = SETTINGS.replace(where="region!=2")
    assert_same(read(rows, settings), read(ROWS, settings))


@pytest.fixture
def vaccines():
    rows = [(i, day(x), "covid") for i, one in enumerate(PEOPLE) for x in one.doses if x]
    rows += [(i, day(0), "flu") for i in range(0, len(PEOPLE), 2)]
    return pl.DataFrame(rows, ["id", "given", "vaccine"], orient="row")


LINKED = SETTINGS.replace(columns={"birth": "born", "death": "died", "dose": "given"})


def test_it_chooses_the_rows_of_a_joined_table(tmp_path, vaccines):
    vaccines.write_csv(path := tmp_path / "vaccines.csv")
    table = read(ROWS, LINKED.replace(join=path, where=["vaccine=covid", "region=1"]))
    assert_same(table, read(ROWS.filter(region="1"), SETTINGS))
    account = table.provenance
    used = ROWS.filter(region="1").join(vaccines.filter(vaccine="covid"), on="id").height + 100
    assert account.left_out[UNCHOSEN] == len(ROWS) + len(vaccines) - used
    assert not account.warnings


def test_a_long_population_is_chosen_by_person_with_a_warning(vaccines):
    long = ROWS.join(vaccines, on="id")
    table = read(long, LINKED.replace(where="vaccine=covid"))
    assert warned(table, "To choose rows")
    chosen = long.filter((pl.col("vaccine") == "covid").any().over("id"))
    assert_same(table, read(chosen, LINKED))


def test_a_file_without_the_column_is_refused(tmp_path, vaccines):
    assert "no column 'region'" in refusal(
        [ROWS, ROWS.drop("region")], enroll=ENROLL, columns=WIDE, where="region=1"
    )
    vaccines.write_csv(tmp_path / "a.csv")
    vaccines.drop("vaccine").write_csv(tmp_path / "b.csv")
    join = [tmp_path / "a.csv", tmp_path / "b.csv"]
    with pytest.raises(KcorError, match=r"b\.csv has no column 'vaccine'"):
        read(ROWS, LINKED.replace(join=join, where="vaccine=covid"))
    assert read(ROWS, LINKED.replace(join=join, where="a:vaccine=covid")).provenance.left_out
    with pytest.raises(KcorError, match="no column 'brand'"):
        read(ROWS, LINKED.replace(join=join, where="brand=x"))


@pytest.mark.parametrize("where", ["town=Brno,Plzen", "town!=Plzen"])
def test_a_value_that_never_occurs_is_refused(where):
    message = refusal(ROWS, enroll=ENROLL, columns=WIDE, where=where)
    assert "never has the value 'Plzen'" in message
    assert "Plzeň" in message


@pytest.mark.parametrize("where", ["sex=2", "sex=female"])
def test_a_code_or_its_label_names_a_value(tmp_path, where):
    rows = ROWS.with_columns(sex=1 + pl.col("id") % 2)
    labels = {"sex": {1: "male", 2: "female"}}
    path = tmp_path / "people.sav"
    pyreadstat.write_sav(pd.DataFrame(rows.to_dict()), path, variable_value_labels=labels)
    assert_same(read(path, SETTINGS.replace(where=where)), read(rows.filter(sex=2), SETTINGS))


@pytest.mark.parametrize("layout", ["counts", "outcomes"])
def test_it_chooses_the_rows_of_a_count_table(tmp_path, layout):
    path, by_town = tmp_path / "counts.csv", SETTINGS.replace(by="town")
    aggregate_to_file(ROWS, path, layout, by_town)
    table = read(path, Settings(where="town=Brno", by="town"))
    assert_same(table, aggregate_to_file(ROWS.filter(town="Brno"), path, layout, by_town))
    assert table.provenance.left_out[UNCHOSEN] == table.provenance.rows_used


@pytest.mark.parametrize("where", ["region", "=1", "!=1"])
def test_a_condition_needs_a_column_and_a_sign(where):
    with pytest.raises(KcorError, match="like sex=F"):
        Settings(where=where)

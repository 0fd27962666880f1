"""--where gives what the file would, had it been filtered beforehand."""

from datetime import date

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from kcor_fast import KcorError, Settings
from kcor_fast.inputs.dispatch import read
from kcor_fast.inputs.export import aggregate_to_file

from .helpers import ENROLL, as_week, assert_same, refusal, some_people
from .registers import saved
from .test_entry import LAST, WIDE, day, frame, warned

UNCHOSEN = "not chosen by --where"
PEOPLE = some_people(400)
REGIONS = ["1", "2", "North, upper", None]
ROWS = frame(PEOPLE, region=REGIONS * 100, town=[x.group for x in PEOPLE])
SETTINGS = Settings(enroll=ENROLL, columns=WIDE, end=as_week(LAST - 3))
REGION = pl.col("region")


@pytest.mark.parametrize(
    ("where", "kept", "kind"),
    [
        ("region=1,2", REGION.is_in(["1", "2"]), "frame"),
        ("Region != 1.0", REGION.ne_missing("1"), "linked"),
        ('region="north, upper",2', REGION.is_in(REGIONS[1:3]), "csv"),
        ("region=", REGION.is_null(), "csv"),
        (["region!=", "town=Plzeň"], REGION.is_not_null() & (pl.col("town") == "Plzeň"), "linked"),
    ],
)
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


@pytest.mark.parametrize("where", ["region", "=1", "!=1", "sex~=F"])
def test_a_condition_needs_a_column_and_a_sign(where):
    with pytest.raises(KcorError, match="like sex=F"):
        Settings(where=where)


ID = pl.col("id")
MEASURED = ROWS.with_columns(
    mass=pl.when(ID % 9 > 0).then(pl.format("{}.50", ID % 12)),
    ratio=(ID % 40) / 8,
    band=pl.Series(["60-69", "70-79", "80-89", "90+"] * 100),
    seen=date(2021, 1, 1) + pl.duration(days=ID % 30),
    sign=pl.Series(["<5", "a=b"] * 200),
)
MASS = pl.col("mass").cast(float)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("mass>=9.5", MASS >= 9.5),
        ("mass < 9.5", MASS < 9.5),
        ("mass=2.5", MASS == 2.5),
        ("ratio>2", pl.col("ratio") > 2),
        ("band>=70", pl.col("band") != "60-69"),
        ("seen>2021-01-09", pl.col("seen") > date(2021, 1, 9)),
        ("seen<=2021-01", pl.col("seen") <= date(2021, 1, 10)),
        ("sign=<5", pl.col("sign") == "<5"),
        ({"sign": "a=b", "born": "<=1950"}, (pl.col("sign") == "a=b") & (pl.col("born") <= 1950)),
    ],
)
def test_numbers_and_dates_are_compared_as_such(where, kept):
    assert_same(
        read(MEASURED, SETTINGS.replace(where=where)), read(MEASURED.filter(kept), SETTINGS)
    )


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("band>=75", "both sides of 75"),
        ("town>=B", "is not a number like"),
        ("born>=1,950", "is not a number like"),
        ("town>1", "is not a number"),
        ("born*=1950", "is no sign"),
    ],
)
def test_what_cannot_be_compared_is_refused(where, cause):
    assert cause in refusal(MEASURED, enroll=ENROLL, columns=WIDE, where=where)


def test_follow_up_ends_with_any_row_of_the_chosen_people(vaccines):
    people = ROWS.select("id", "born", "region")
    doses = vaccines.filter(vaccine="covid").select("id", "given")
    long = pl.concat([people, doses, ROWS.select("id", "died").drop_nulls()], how="diagonal")
    table = read(long, LINKED.replace(where="region=1", end=None))
    assert_same(table, read(ROWS.filter(region="1"), SETTINGS.replace(end=None)))


@pytest.mark.parametrize("linked", [{}, {"id": "id"}])
def test_a_named_file_leaves_the_others_alone(tmp_path, linked):
    files = saved(tmp_path, a=ROWS.head(200), b=ROWS.tail(200))
    table = read(files, SETTINGS.replace(columns=WIDE | linked, where="a.csv:region=1"))
    assert_same(table, read(ROWS.filter((ID >= 200) | (REGION == "1")), SETTINGS))


def test_a_joined_table_without_roles_chooses_people(tmp_path):
    ill = ROWS.filter(ID % 3 > 0).select("id", code=ID % 2)
    join = saved(tmp_path, ill=pl.concat([ill, ill.head(20).with_columns(code=ID * 0 + 7)]))
    table = read(ROWS, SETTINGS.replace(join=join, where="code=1"))
    assert_same(table, read(ROWS.filter(ID % 3 > 0, ID % 2 == 1), SETTINGS))
    assert not table.provenance.warnings
    assert warned(read(ROWS, SETTINGS.replace(join=join, where="code!=7")), "20 people have a row")


def test_lost_deaths_and_doses_of_kept_people_are_warned_of(tmp_path, vaccines):
    doses = vaccines.with_columns(region=1 + ID % 8 // 4)
    deaths = ROWS.select("id", "died", icd=ID % 3, source=ID % 5).drop_nulls()
    settings = LINKED.replace(join=saved(tmp_path, doses=doses, deaths=deaths))
    people = ROWS.select("id", "born", "region")
    table = read(people, settings.replace(where=["region=1", "vaccine=covid", "source!=0"]))
    lost = len(doses.filter(ID % 8 == 4, vaccine="covid"))
    assert warned(table, f"doses.csv: --where drops {lost} doses")
    lost = len(deaths.filter(ID % 20 == 0))
    assert warned(table, f"deaths.csv: --where drops the deaths of {lost} people")
    caused = settings.replace(columns={**dict(LINKED.columns), "cause": "icd"}, where="icd!=1")
    assert warned(read(people, caused), "chooses by the cause of death")

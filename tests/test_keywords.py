"""An error advises flags in the command, and keywords in Python."""

import pickle

import pytest

from kcor_fast import KcorError, Settings, batch, read
from kcor_fast.core.errors import keyword_of, naming_flags, with_keywords
from kcor_fast.settings.model import DECLARED

PEOPLE = "born,died,first dose\n1950,2021-09-01,\n1951,,2021-03-01\n"


@pytest.fixture(autouse=True)
def errors_as_written():
    """Takes the place of the fixture of this name in conftest.py."""


@pytest.mark.parametrize(
    ("written", "reworded"),
    [
        ("Check --enroll and --birth-years.", "Check `enroll` and `birth_years`."),
        ("If it is no date, add --missing never.", 'If it is no date, add missing="never".'),
        ("Add --enroll, like --enroll 2021-24.", 'Add `enroll`, like enroll="2021-24".'),
        ("--sheet chooses (--report-week)", "`sheet` chooses (`report_week`)"),
        ("--flat: no week", "`flat`: no week"),
        ("Use --date-order dmy or mdy.", 'Use date_order="dmy" or "mdy".'),
        ("Add --set sum_repeats=true if so", "Add sum_repeats=True if so"),
        ("add --missing=-1.", 'add missing="-1".'),
        ("add --missing 'it'\"'\"'s n/a'.", 'add missing="it\'s n/a".'),
        ("--quiet-window 2:9 --quiet-window 20:30", 'quiet_windows=["2:9", "20:30"]'),
        (
            "Try --column 'birth=né le' --by town --column death=died.",
            'Try columns={"birth": "né le", "death": "died"}, by="town".',
        ),
    ],
)
def test_flags_become_keywords(written, reworded):
    assert with_keywords(written) == reworded
    assert with_keywords(reworded) == reworded


@pytest.mark.parametrize(
    "text",
    [
        "row 2: 'a --end b' is not a date",
        "data/--end.csv and a--by.csv",
        "as from kcor aggregate --min-count",
        "Run `kcor simulate STUDY --out DIR`.",
    ],
)
def test_cells_paths_and_whole_commands_stay(text):
    assert with_keywords(text) == text


def test_each_flag_of_a_setting_gives_that_setting():
    flags = {name: each.flag.split()[0] for name, each in DECLARED.items() if each.flag}
    assert list(map(keyword_of, flags.values())) == list(flags)


def test_the_keywords_that_an_error_proposes_can_be_pasted(tmp_path):
    (path := tmp_path / "people.csv").write_text(PEOPLE)
    with pytest.raises(KcorError) as raised:
        read(path, Settings(enroll="2021-24"))
    message = str(raised.value)
    assert " --" not in message
    proposed = message[message.rindex("columns={") : message.rindex("}") + 1]
    settings = eval(f"Settings(enroll='2021-24', {proposed})")
    assert read(path, settings).enrollments[0].levels == ("0", "1")
    with naming_flags():
        assert "--column death=died" in str(pickle.loads(pickle.dumps(raised.value)))


def test_a_batch_names_keywords_in_python_and_flags_in_the_command(tmp_path, kcor):
    (tmp_path / "people.csv").write_text(PEOPLE)
    (study := tmp_path / "study.yaml").write_text(
        "{settings: {enroll: 2021-24, quiet_windows: auto}, registries: {a: {inputs: people.csv}}}"
    )
    assert "--column death=died" in kcor("batch", study, "--out", tmp_path / "out").stderr
    with pytest.raises(KcorError, match='"death": "died"'):
        batch(study, tmp_path / "out")

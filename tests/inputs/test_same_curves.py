"""The same people give the same curves in every format."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from kcor_fast import Settings, analyze, read
from kcor_fast.inputs.export import aggregate_to_file
from kcor_fast.simulation.synthetic import synthetic_registry

SETTINGS = Settings(
    preset="czech", enroll="2021-24", birth_years="1930:1959", replicates=40, diagnostics=False
)


@pytest.fixture(scope="module")
def records():
    return synthetic_registry(100_000)


@pytest.mark.parametrize("layout", ["counts", "outcomes", "hazards"])
def test_curves(records, tmp_path, layout):
    aggregate_to_file(records, tmp_path / "out.csv", layout, SETTINGS)
    expected = analyze(read(records, SETTINGS), SETTINGS).curves
    found = analyze(read(tmp_path / "out.csv", SETTINGS), SETTINGS).curves
    if layout == "hazards":
        columns = ["stratum", "numerator", "denominator", "week", "kcor", "ratio"]
        found = found.select(columns)
        expected = expected.filter(~pl.col("stratum").is_in(["all", "pooled"])).select(columns)
    assert found["kcor"].fill_nan(None).count() > 1000
    assert_frame_equal(found, expected, rel_tol=1e-6)

from functools import cache

import pytest

from tests.report.shapes import result_of


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """The folder of a shape's result, with its page."""

    @cache
    def save(shape):
        folder = tmp_path_factory.mktemp("result")
        result_of(shape).save(folder, report=True)
        return folder

    return save

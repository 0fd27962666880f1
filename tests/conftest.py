import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from kcor_fast.core.errors import naming_flags

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A background job starts with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def errors_as_written():
    """Tests quote messages as they are written, with flags. test_keywords.py has Python's form."""
    with naming_flags():
        yield


@pytest.fixture(scope="session")
def reference_dir():
    """The folder with the public data (data/) and the reference's results (expected/)."""
    folder = os.environ.get("KCOR_REFERENCE_DIR")
    if not folder or not (Path(folder) / "data").is_dir():
        pytest.skip("KCOR_REFERENCE_DIR does not name a folder with the public reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def kcor():
    """Run the command in a process of its own."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "kcor_fast", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    return run

import json
import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from kcor_fast import analyze
from kcor_kernels import contrasts, delta, hazards, likelihood, percentiles, profile, resample
from tests.cohorts import registry, settings

SCRIPT = """
import json, kcor_fast
from tests.cohorts import registry, settings
table = registry(people=3_000_000, strata=1)
short = {"replicates": 8, "diagnostics": False, "end": "24", "quiet_windows": ["2:9", "20:22"]}
runs = [settings(method=method, **short) for method in ("v7.5", "v6", "mle")]
summaries = [kcor_fast.analyze(table, each).summary for each in runs]
print(json.dumps([each.select("kcor", "lower", "upper").rows() for each in summaries]))
"""


def test_the_kernels_give_the_same_as_plain_python():
    """Without the JIT, NumPy also checks every index."""
    outputs = []
    for disabled in "01":
        environment = {**os.environ, "NUMBA_DISABLE_JIT": disabled}
        command = [sys.executable, "-W", "ignore", "-c", SCRIPT]
        outputs.append(json.loads(subprocess.check_output(command, env=environment)))
    np.testing.assert_allclose(*outputs, rtol=1e-6)


HOT_LOOPS = {
    hazards.weekly_hazards: "vdivpd",
    hazards.accumulate: "vfmadd\\d+pd",
    hazards.neutralize: "vdivpd",
    delta.fit_delta: "vdivpd",
    profile.fit_profile: "vdivpd",
    likelihood.fit_likelihood: "vdivpd",
    contrasts.contrast: "vsubpd",
    contrasts.add_to_pool: "vfmadd\\d+pd",
    percentiles.percentile_limits: "vminpd",
    resample.draw: "vpmulld",
}


@pytest.fixture(scope="module")
def compiled():
    for method in ("v7.5", "mle"):
        analyze(registry(), settings(method=method, replicates=64))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instructions named are x86's")
@pytest.mark.parametrize("kernel", HOT_LOOPS, ids=lambda kernel: kernel.__name__)
def test_hot_loops_use_vector_instructions(kernel, compiled):
    if "+avx2" not in kernel.targetctx.codegen().magic_tuple()[2]:
        pytest.skip("this processor has no AVX2")
    (signature,) = kernel.signatures  # a second one would be compiled, and raced, needlessly
    # Code that came from the cache cannot be inspected.
    fresh = numba.jit(signature, **kernel.targetoptions)(kernel.py_func)
    assert re.search(rf"{HOT_LOOPS[kernel]}\s.*[yz]mm", fresh.inspect_asm(signature))

import ast
import inspect
import json
import math
import os
import pkgutil
import platform
import re
import subprocess
import sys
from collections import Counter
from importlib import import_module

import numba
import numpy as np
import pytest

import kcor_kernels
from kcor_fast import analyze
from kcor_kernels.lanes import LANES
from tests.cohorts import registry, settings

pytestmark = pytest.mark.no_cover  # tracing would slow the compiler

SCRIPT = """
import json, kcor_fast
from tests.cohorts import registry, settings
table = registry(people=3_000_000, strata=1)
short = {"replicates": 8, "diagnostics": False, "end": "24", "quiet_windows": ["2:9", "20:22"]}
# So few replicates give limits only at a low confidence.
runs = [settings(method=method, confidence=0.5, **short) for method in ("v7.5", "v6", "mle")]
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
    np.testing.assert_allclose(*outputs, rtol=2e-5)  # replicates end in single precision


def is_compiled(value):
    return isinstance(value, numba.core.dispatcher.Dispatcher)


KERNELS = {
    f"{found.name.rpartition('.')[2]}.{name}": value
    for found in pkgutil.walk_packages(kcor_kernels.__path__, "kcor_kernels.")
    if not found.name.startswith(("kcor_kernels.records", "kcor_kernels.spss"))  # no lanes
    for name, value in vars(import_module(found.name)).items()
    if is_compiled(value) and value.targetoptions.get("nogil") and value.__module__ == found.name
}
# These work on one row or lane at a time. The last needs lgamma, and runs only with wave_alpha.
SCALAR_KERNELS = ("cox.", "frailty_cox.", "rmst.", "resample._fill_tables", "wave_exponent.")
# The library's functions take one number at a time, so a loop that calls one is not vectorised.
# These are the places where that is meant.
SCALAR_CALLS = {
    "hazards.weekly_hazards": {"atanh": 1},  # hazards beyond the reach of the series
    "likelihood.fit_likelihood": {"expm1": 1},  # the same
    "percentiles.percentile_limits": {"exp": 2},  # once for each limit
    "resample.draw": {"log": 2, "lgamma": 1},  # the rejection step for large means
}
# The instruction that shows the main loop to be a vector loop, where it is not just any.
HOT_LOOPS = {
    "hazards.weekly_hazards": "vdivp[sd]",
    "hazards.accumulate": r"vfmadd\d+p[sd]",
    "contrasts.neutralize": "vdivp[sd]",
    "delta.fit_delta": "vdivp[sd]",
    "profile.fit_profile": "vdivp[sd]",
    "likelihood.fit_likelihood": "vdivp[sd]",
    "contrasts.contrast": "vsubp[sd]",
    "contrasts.add_to_pool": r"(vpaddd|vaddpd|vfmadd\d+pd)",
    "percentiles.percentile_limits": "vpminud",
    "resample.draw": "vpmulld",
    "influence.linearize": "vdivp[sd]",
    "influence.differentiate_kcor": "vdivp[sd]",
    "residuals.weekly_residuals": "vsqrtp[sd]",
    "residuals.excess_deaths": "vsqrtp[sd]",
}
ARITHMETIC = r"v(add|sub|mul|div|min|max|fn?madd\d+)p[sd]"
LIBRARY = r"exp|exp2|expm1|log|log2|log10|log1p|pow|a?(?:sin|cos|tan)h?|erfc?|[lt]?gamma|cbrt"


def written_calls(function, seen=()):
    """How often a kernel and its helpers spell out each library function of a variable."""
    calls, seen = Counter(), seen or {function}
    for node in ast.walk(ast.parse(inspect.cleandoc("\n" + inspect.getsource(function)))):
        if not isinstance(node, ast.Call):
            continue
        name = ast.unparse(node.func)
        helper = function.__globals__.get(name)
        if is_compiled(helper) and helper.py_func not in seen:
            seen.add(helper.py_func)
            calls += written_calls(helper.py_func, seen)
        elif found := re.fullmatch(rf"(?:math|np)\.({LIBRARY})", name):
            calls[found[1]] += not all(isinstance(each, ast.Constant) for each in node.args)
    return +calls


def faults(function, signature, options, meant, instruction=ARITHMETIC):
    """The machine code shows calls under any spelling, and the source a second call of one name."""
    # Code that came from the cache cannot be inspected.
    code = numba.jit(signature, **options)(function).inspect_asm(signature)
    linked = set(re.findall(rf"(?:\$|call\w*\s+)(?:numba_)?({LIBRARY})f?\b", code))
    found = [f"calls {name}" for name in sorted(linked - meant.keys())]
    found += [
        f"one more {name}" for name in written_calls(function) - Counter(meant) if name in meant
    ]
    return found + ["no vectors"] * (not re.search(rf"{instruction}\s.*[yz]mm", code))


@pytest.fixture(scope="module")
def compiled():
    if platform.machine() != "x86_64":
        pytest.skip("the instructions named are x86's")
    if "+avx2" not in KERNELS["resample.draw"].targetctx.codegen().magic_tuple()[2]:
        pytest.skip("this processor has no AVX2")
    for method in ("v7.5", "v6", "mle"):
        analyze(registry(), settings(method=method, replicates=64))


def test_the_lists_name_kernels_that_exist():
    assert KERNELS.keys() >= SCALAR_CALLS.keys() | HOT_LOOPS.keys()


@pytest.mark.parametrize("name", [x for x in KERNELS if not x.startswith(SCALAR_KERNELS)])
def test_lane_loops_use_vector_instructions_and_no_library_call(name, compiled):
    kernel = KERNELS[name]
    # One for each width of float. More would be compiled needlessly.
    assert 1 <= len(kernel.signatures) <= 2
    for signature in kernel.signatures:
        wanted = SCALAR_CALLS.get(name, {}), HOT_LOOPS.get(name, ARITHMETIC)
        assert not faults(kernel.py_func, signature, kernel.targetoptions, *wanted)


def planted(values, out):
    """Its first loop is a vector loop, so the instructions alone would let it pass."""
    for lane in range(LANES):
        out[lane] = values[lane] / 3 + 1
    for lane in range(LANES):
        out[lane] += math.exp(values[lane])
    out[0] = math.exp(out[0])


@pytest.mark.parametrize("width", [numba.float64, numba.float32])
def test_math_exp_in_a_lane_loop_is_caught(width, compiled):
    given = planted, (width[::1], width[::1]), KERNELS["resample.draw"].targetoptions
    assert faults(*given, {}) == ["calls exp"]
    assert faults(*given, {"exp": 1}) == ["one more exp"]

import ast
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = ["settings", "inputs", "analysis", "robustness", "simulation", "report", "cli"]


def imports(path):
    package = ".".join(path.relative_to(ROOT).parent.parts).removeprefix("kernels.")
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield resolve_name("." * node.level + (node.module or ""), package).split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_flow_one_way():
    upward = [
        (path.name, name)
        for place, layer in enumerate(LAYERS)
        for path in (ROOT / "kcor_fast" / layer).rglob("*.py")
        for name in imports(path)
        if name[0] == "kcor_fast" and set(name[1:2]) & set(LAYERS[place + 1 :])
    ]
    assert not upward


def test_kernels_stand_alone_and_nothing_needs_pandas():
    def used(folder):
        return {name[0] for path in (ROOT / folder).rglob("*.py") for name in imports(path)}

    assert "numba" in used("kernels")
    assert not used("kernels") & {"kcor_fast", "polars"}
    assert not used("kcor_fast") & {"pandas", "numba"}

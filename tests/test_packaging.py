"""The package as a user gets it. The dependencies are this environment's, to save time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from kcor_fast import __version__

ROOT = Path(__file__).parent.parent
PACKAGES = {"kcor_fast": ROOT / "kcor_fast", "kcor_kernels": ROOT / "kernels" / "kcor_kernels"}
NO_BYTECODE = shutil.ignore_patterns("__pycache__")
COMPILING = "Compiling kernels"

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these tests use POSIX permissions")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def install(requirement, target):
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile"]
    run(*pip, "--target", target, requirement)
    return target


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {x.relative_to(folder): x.read_bytes() for x in files if "__pycache__" not in x.parts}


def assert_complete(site, source):
    for name, folder in PACKAGES.items():
        assert contents(site / name) == contents(source / folder.relative_to(ROOT))
        assert (site / name / "py.typed").exists()
    assert (site / "kcor_fast/report/templates/page.css").exists()
    installed = {path.name for path in site.iterdir()}
    assert installed == {*PACKAGES, "bin", f"kcor_fast-{__version__}.dist-info"}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, so that uncommitted changes are tested too."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("kcor_fast", "kernels"):
        shutil.copytree(ROOT / name, copy / name, ignore=NO_BYTECODE)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(scope="module")
def site(source, tmp_path_factory):
    """Installed from a wheel, which `build` makes by way of the source distribution."""
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--outdir", folder, source)
    (wheel,) = folder.glob("*.whl")
    return install(wheel, folder / "site")


def test_the_wheel_has_both_packages_whole(site, source):
    assert_complete(site, source)


@pytest.mark.skipif(not shutil.which("git"), reason="there is no git on PATH")
def test_a_git_url_installs_the_same(source, tmp_path):
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Test"]):
        run("git", *command, cwd=source)
    assert_complete(install(f"git+{source.as_uri()}", tmp_path), source)


def bound_by_permissions():
    """A prefix for commands. Permissions bind root only once it gives up its capabilities."""
    if os.geteuid():
        return []
    prefix = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    if not shutil.which("setpriv") or subprocess.run([*prefix, "true"], check=False).returncode:
        pytest.skip("root ignores permissions, and setpriv cannot take that away here")
    return prefix


def environment(site, folder):
    """Nothing of the caller's, so that no cache is warm and the checkout is not on the path."""
    for name in ("home", "tmp"):
        (folder / name).mkdir()
    places = {"PYTHONPATH": site, "HOME": folder / "home", "TMPDIR": folder / "tmp"}
    kept = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    return kept | {name: str(path) for name, path in places.items()}


def test_first_demos_at_once_from_a_read_only_install_without_a_home(site, tmp_path):
    prefix, locked = bound_by_permissions(), shutil.copytree(site, tmp_path / "site")
    options = {"env": environment(locked, tmp_path), "cwd": tmp_path}
    run("chmod", "-R", "a-w", locked, tmp_path / "home")
    demo = [*prefix, sys.executable, locked / "bin/kcor", "demo", "--out"]
    try:
        first = [
            subprocess.Popen([*demo, name], stderr=subprocess.PIPE, text=True, **options)
            for name in ("a", "b")
        ]
        notices = [each.communicate()[1] for each in first]
        assert [each.returncode for each in first] == [0, 0], notices
        later = run(*demo, "c", **options)
    finally:
        run("chmod", "-R", "u+w", locked, tmp_path / "home")
    assert any(COMPILING in each for each in notices) and COMPILING not in later.stderr
    assert contents(tmp_path / "a") == contents(tmp_path / "b") == contents(tmp_path / "c")
    assert "<svg" in (tmp_path / "c/report.html").read_text("utf-8")
    assert not [*locked.rglob("__pycache__"), *(tmp_path / "home").iterdir()]
    assert list((tmp_path / "tmp").rglob("*.nbc"))


CALLEE = "from .jit import helper\n@helper\ndef inner():\n    return {}\n"
CALLER = "from . import callee, jit\n@jit.kernel\ndef outer():\n    return callee.inner()\n"
CALL = "from kcor_kernels.caller import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def call_kernel(tmp_path):
    """Copy the kernels, add one that calls into another file, and give (its value, cache hits)."""
    package = shutil.copytree(
        PACKAGES["kcor_kernels"], tmp_path / "site/kcor_kernels", ignore=NO_BYTECODE
    )
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))
    options = {"env": environment(package.parent, tmp_path), "cwd": tmp_path}

    def call(*prefix):
        return tuple(
            map(int, run(*prefix, sys.executable, "-B", "-c", CALL, **options).stdout.split())
        )

    return call


def test_an_edited_callee_never_meets_a_stale_cache(call_kernel, tmp_path):
    assert [call_kernel(), call_kernel()] == [(1, 0), (1, 1)]
    callee = tmp_path / "site/kcor_kernels/callee.py"
    before = callee.stat()
    callee.write_text(CALLEE.format(2))
    os.utime(callee, ns=(before.st_atime_ns, before.st_mtime_ns))  # as an upgrade may leave it
    assert call_kernel() == (2, 0)


def test_a_cache_that_is_damaged_or_cannot_be_written_only_costs_a_compilation(
    call_kernel, tmp_path
):
    full_disk = ["sh", "-c", 'ulimit -f 1 && exec "$@"', "sh"]
    assert call_kernel(*full_disk) == call_kernel() == (1, 0)
    (entry,) = (
        x for x in tmp_path.glob("site/*/__pycache__/*/*") if x.suffix != ".lock" and x.is_file()
    )
    whole = entry.read_bytes()
    for damaged in (b"", whole[:500] + bytes(500) + whole[1000:]):
        entry.write_bytes(damaged)
        assert call_kernel() == (1, 0)
    assert call_kernel() == (1, 1)


def test_kernels_run_uncached_rather_than_from_a_folder_that_others_can_write(
    call_kernel, tmp_path
):
    prefix, shared = bound_by_permissions(), tmp_path / f"tmp/kcor-fast-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    for folder in ("site/kcor_kernels", "home"):
        (tmp_path / folder).chmod(0o555)
    assert call_kernel(*prefix) == (1, 0)
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_command_and_the_citation_give_the_version(kcor):
    assert kcor("--version").stdout.split() == ["kcor-fast", __version__]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == __version__

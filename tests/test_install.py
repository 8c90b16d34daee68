"""xsep as a stranger gets it: built, installed outside the checkout, and read-only.

Only xsep itself is installed anew. What it depends on comes from this environment.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import soundfile

ROOT = Path(__file__).parents[1]
UV = shutil.which("uv")
# With its build backend at hand, building needs no network.
BUILD = ["--python", sys.executable, "--quiet"]
BUILD += ["--no-build-isolation", "--offline"] if importlib.util.find_spec("hatchling") else []

pytestmark = pytest.mark.skipif(not UV or not shutil.which("git"), reason="needs uv and git")


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The package as it is now, committed or not, in a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "xsep", folder / "xsep", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in ["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Test"]:
        call("git", *words, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(UV, "build", "--wheel", "--out-dir", folder, *BUILD, repository)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """One place for both installs, so that the second finds the kernels of the first."""
    folder = tmp_path_factory.mktemp("place")
    (folder / "tmp").mkdir()
    (folder / "home").write_text("not a folder")
    return folder


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel, repository):
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    package = (path for path in (repository / "xsep").rglob("*") if path.is_file())
    assert packed == {path.relative_to(repository).as_posix() for path in package}
    assert "xsep/py.typed" in packed


def set_modes(folder, mode):
    for path in folder, *folder.rglob("*"):
        if path.is_dir():
            path.chmod(mode)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_read_only_install_with_no_home_separates(origin, wheel, repository, place, tmp_path):
    site = place / "site"
    shutil.rmtree(site, ignore_errors=True)
    source = wheel if origin == "wheel" else f"git+{repository.as_uri()}"
    call(UV, "pip", "install", "--no-deps", "--target", site, *BUILD, source, cwd=tmp_path)
    # Root may write anywhere, but not make a folder where a file stands.
    for marker in site.glob("xsep/**/__init__.py"):
        marker.with_name("__pycache__").touch()
    before = set(site.rglob("*"))
    hidden = ("XDG_CACHE_HOME", "XSEP_CACHE", "NUMBA_CACHE_DIR")
    env = {name: value for name, value in os.environ.items() if name not in hidden}
    env |= {"PYTHONPATH": str(site), "HOME": str(place / "home"), "TMPDIR": str(place / "tmp")}
    options = {"cwd": tmp_path, "env": env | {"NUMBA_DEBUG_CACHE": "1"}}
    xsep = site / "bin" / "xsep"
    set_modes(site, 0o555)
    try:
        demo = call(xsep, "demo", "-o", "demo", **options)
        words = ["demo/mixture.wav", "--layout", "ambix", "-o", "again"]
        again = call(xsep, "separate", *words, **options)
    finally:
        set_modes(site, 0o755)
    assert "SI-SDR" in demo.stdout
    assert demo.stderr == again.stderr == ""
    for name in "source_1.wav", "source_3.wav", "residual.wav":
        # Not to the bit: a kernel that was just compiled rounds otherwise than a cached one.
        first, second = (soundfile.read(tmp_path / run / name)[0] for run in ("demo", "again"))
        assert abs(first - second).max() < 1e-3 < abs(first).max()
    # Only the read-only copy has need of this folder, so it is that copy that ran.
    assert f"data loaded from '{place / 'tmp'}" in again.stdout
    assert "data saved" not in again.stdout
    assert set(site.rglob("*")) == before

"""The manual's examples and notebooks run, and its figures are filled in."""

import json
import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    yield lambda code, origin: exec(compile(code, origin, "exec"), names)
    matplotlib.pyplot.close("all") if hasattr(matplotlib, "pyplot") else None


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_run(page, run):
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        run(code, page.name)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_and_is_stored_without_outputs(path, run):
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"]
            run("".join(cell["source"]), path.name)


def test_no_figure_is_left_empty():
    empty = re.compile(r"<!-- figures: (.*) -->\s*<!-- end -->")
    assert [command for page in PAGES for command in empty.findall(page.read_text("utf-8"))] == []

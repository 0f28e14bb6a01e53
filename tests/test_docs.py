"""Examples in the docs run, and a comment after a print is what it prints."""

import re
import sys
import types
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def as_a_user(environment, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_examples_print_what_they_say(page, monkeypatch):
    code, printed = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), []
    module = types.ModuleType("example")
    module.print = lambda *values: printed.append(" ".join(map(str, values)))
    monkeypatch.setitem(sys.modules, "example", module)
    exec(code, vars(module))
    assert printed and printed == re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "colab.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) >= 4
    assert any("2000 of 2000 feasible" in data.get("text/html", "") for data in shown)
    assert any("costs 60.00" in output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert any("100 (100)" in output.get("text", "") for output in notebook.cells[-3].outputs)
    assert any("float32" in output.get("text", "") for output in notebook.cells[-1].outputs)

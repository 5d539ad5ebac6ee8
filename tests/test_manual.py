"""The examples in the README and the manual run, their links lead somewhere, and the notebooks run at a small size.

A picture that follows an example is that example's last figure. `JAXEPI_REDRAW=1` has these tests write it again.
"""

import contextlib
import os
import re
from pathlib import Path
from subprocess import CompletedProcess

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """The code of each example, and the picture that follows it, if any."""
    pattern = r'^```python\n(.*?)^```(?:\n\n<img src="([^"]+)")?'
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.xdist_group("manual")  # The pages share a few models, which one worker compiles once.
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, (code, picture) in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
        if picture:
            assert plt.get_fignums(), f"example {number} does not draw {picture}"
            plt.savefig(page.parent / picture if os.environ.get("JAXEPI_REDRAW") else Path(picture).name, dpi=110)
        plt.close("all")
    assert "je" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"`[^`\n]+`|^    .*", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    assert all((page.parent / picture).exists() for picture in re.findall(r'<img src="([^"]+)"', prose))
    for file, heading in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(ROOT.glob("experiments/*.ipynb")), ids=lambda path: path.name)
@pytest.mark.optimised
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEPI_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in shown)


@pytest.mark.parametrize("path", sorted(ROOT.glob("experiments/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_installs_an_uploaded_wheel_under_its_own_name(path, tmp_path, monkeypatch):
    """pip knows a wheel by its file's name."""
    wheel, commands = "./jaxepi-1.0-py3-none-any.whl", []
    monkeypatch.chdir(tmp_path)
    Path(wheel).touch()
    cell = next(cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code")
    with monkeypatch.context() as patch, contextlib.suppress(SystemExit):
        patch.setattr("importlib.util.find_spec", lambda name: None)
        patch.setattr("subprocess.run", lambda words, **_: commands.append(words) or CompletedProcess(words, 0))
        exec(cell.source, {})
    assert {"install", wheel} < set(commands[-1])

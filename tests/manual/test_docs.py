"""The examples in the docstrings and the manual run, and give what they show."""

import doctest
import inspect
import re
import runpy

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import distmc

PUBLIC = [name for name in distmc.__all__ if name != "__version__"]
PAGES = [
    page for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))) if "```python" in page.read_text()
]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_working_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in inspect.getdoc(getattr(distmc, name))
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(
        getattr(distmc, name), globs={"distmc": distmc, "np": np, "stats": stats}
    ):
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, ray_running, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))
    results = [
        value for value in runpy.run_path("page.py", run_name="__main__").values() if isinstance(value, distmc.Result)
    ]
    assert all(np.isfinite(result.outputs()["estimate"]).all() for result in results)


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

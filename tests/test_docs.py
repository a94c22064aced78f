"""Every Python sample in the README and the manual runs."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pykoopman_stable

ROOT = Path(__file__).parent.parent
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if SAMPLE.search(p.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for sample in SAMPLE.findall(page.read_text("utf-8")):
        exec(compile(sample, page.name, "exec"), namespace)
    plt.close("all")
    assert len(namespace) > 2


def test_the_readme_shows_no_warning(recwarn):
    namespace = {}
    exec(SAMPLE.search(PAGES[0].read_text("utf-8"))[1], namespace)
    assert not [w for w in recwarn if w.category is pykoopman_stable.DiagnosisWarning]
    assert (namespace["lower"] < namespace["upper"]).all()


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"auto\w+:: pykoopman_stable\.(\w+)$", text, re.MULTILINE))
    assert listed == set(pykoopman_stable.__all__)

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def run_page(name):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    return names


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("python.md")
    assert names["batch"].n_resolved.shape == (5, 3, 94)
    assert names["split"].resolved.tolist() == [False, False, True]
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`in1d`", "ignore:All points input")
def test_the_global_fit_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("global_fit.md")
    state, rows = names["state"], names["rows"]
    assert state.parameters["mass_mean"] == pytest.approx(0.6, abs=0.005)
    assert (
        abs(len(state.catalogue) - len(rows)) <= 40 and not np.isin(state.catalogue[:, 1], rows[:, 1]).all()
    )


def test_links_lead_somewhere():
    for page in [
        ROOT / "README.md",
        *ROOT.glob("docs/*.md"),
        *ROOT.glob("data_cards/*.md"),
        *ROOT.glob("emulator/models/*.md"),
    ]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower(), (
                    page,
                    anchor,
                )

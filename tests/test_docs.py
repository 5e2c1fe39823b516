"""Every Python block of the manual runs, and the figures it copies are current."""

import json
import re
import subprocess
import sys

import pytest

from tests.systems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    script = tmp_path / "script.py"
    script.write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "examples"), prepend=":")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0 and "RSBWWarning" not in run.stderr, run.stderr
    number = r"-?\d+\.\d+"
    for shown in blocks(page, "text"):
        printed = run.stdout[run.stdout.index(shown.splitlines()[0]) :]
        assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
        values = [[float(x) for x in re.findall(number, text)] for text in (printed, shown)]
        assert values[0] == pytest.approx(values[1], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture
def accuracy(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import accuracy

    files = (accuracy.DATA / name for name in ("set.json", "results.json"))
    return accuracy, *(json.loads(file.read_text()) for file in files)


def test_the_accuracy_table_is_the_stored_one(accuracy):
    module, entries, results = accuracy
    assert module.summary(entries, results) in (ROOT / "docs" / "accuracy.md").read_text("utf-8")


def test_the_stored_accuracy_results_are_current(accuracy):
    module, entries, results = accuracy
    entry = next(entry for entry in entries if entry["name"] == "HF 2.0")
    assert sys.modules["make_set"].fci_energies(entry) == pytest.approx(entry["e_fci"], abs=1e-7)
    for method, run in module.compute(entry).items():
        assert run["energies"] == pytest.approx(results["HF 2.0"][method]["energies"], abs=1e-6)

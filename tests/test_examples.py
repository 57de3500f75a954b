"""The quickstart, the gallery at its small size, and the notebook. Each must show what it says it shows."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
#: For each script of the gallery, what must hold of the numbers that it prints.
CLAIMS = {
    "sparse_regression": lambda cold, warm, default: default < warm < cold,
    "tuning": lambda first, tuned: tuned < 0.85 * first,
    "policy": lambda first, learnt: learnt < 0.8 * first,
    "classification": lambda accuracy, used, pixels: accuracy > 88 and used < 0.6 * pixels,
    "denoising": lambda noisy, denoised: denoised > noisy + 5,
    "fourier_imaging": lambda zero_filled, recovered: recovered > zero_filled + 8,
    "portfolio": lambda best, leverage, loosest: best < 0.8 * loosest,
    "network_utility": lambda distance: distance < 1e-3,
    "robust_aggregation": lambda mean, median: median < 1 < mean / 2,
    "vehicle_charging": lambda rounds, value, price: rounds < 600 and value < 1e-4 and price < 1e-3,
    "tie_lines": lambda rounds, value, prices: rounds < 200 and value < 1e-4 and prices < 1e-3,
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script as from the command line, in an empty folder, and return what it printed."""

    def run(script, *arguments):
        matplotlib.use("Agg")
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        runpy.run_path(str(script), run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr().out

    return run


def test_the_quickstart_agrees_with_its_peers(run):
    values = dict(re.findall(r"^(\w+) +\S+ +optimal +(\S+)", run(EXAMPLES / "quickstart.py"), re.MULTILINE))
    assert list(values) == ["PDHOMOTOPY", "SCS", "ECOS"]
    assert float(values["PDHOMOTOPY"]) == pytest.approx(float(values["ECOS"]), rel=1e-5)


@pytest.mark.filterwarnings("error:Solution may be inaccurate")
@pytest.mark.parametrize("name", sorted({script.stem for script in EXAMPLES.glob("gallery/*.py")} - {"frame"}))
def test_the_gallery(name, run, tmp_path):
    if name == "policy":
        pytest.importorskip("torch")
    printed = run(EXAMPLES / f"gallery/{name}.py", "--small", "--save", "picture.png")
    assert CLAIMS[name](*map(float, re.findall(r"\d+(?:\.\d+)?(?:e[-+]\d+)?", printed))), printed
    assert pyplot.imread(tmp_path / "picture.png").std() > 0.05
    assert f"images/{name}.png" in (EXAMPLES / "README.md").read_text(encoding="utf-8")


def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    _, comparison = (data["text/html"] for data in shown if "text/html" in data)
    assert comparison.count(">optimal<") == 4
    assert sum("image/png" in data for data in shown) == 3
    assert re.findall("user_limit|optimal", outputs[-2].text) == ["user_limit", "user_limit", "optimal"]

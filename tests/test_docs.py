"""The manual: its code runs, its links lead somewhere, and its reference is complete."""

import re
from dataclasses import fields
from inspect import signature
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import cvxpd
from cvxpd.backend.options import ALIASES, NAMES
from cvxpd.teaching.compare import Row
from cvxpd.teaching.explain import Explanation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    blocks = (match for match in FENCED.finditer(text) if match[1] == "python")
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in blocks]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        if "import torch" in block:
            pytest.importorskip("torch")
        exec(compile(block, page, "exec"), namespace)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_reference_names_everything_public():
    records = cvxpd.Homotopy, cvxpd.PrimalDual, cvxpd.VirtualQueue, cvxpd.Report, cvxpd.Progress, Explanation, Row
    names = {*dir(cvxpd), *NAMES, *ALIASES, *(field.name for record in records for field in fields(record))}
    names |= {*signature(cvxpd.plot).parameters} - {"reports"}
    documented = set(re.findall(r"`(\w+)`", prose(ROOT / "docs/options.md")))
    assert {name for name in names if not name.startswith("_")} <= documented

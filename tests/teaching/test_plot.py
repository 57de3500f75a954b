import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

import cvxpd


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def report(solved):
    return solved(algorithm="homotopy", history=True)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_follow_the_history_and_mark_its_stages(report, solved):
    ax = cvxpd.plot(report, solved(algorithm="primal_dual", history=True), y="gap")
    assert legend(ax) == ["homotopy", "admm"]
    line = ax.get_lines()[0]
    assert line.get_xydata().tolist() == [[progress.iteration, progress.gap] for progress in report.history]
    assert [report.history[k].stage for k in line.get_markevery()] == list(range(report.history[-1].stage + 1))
    assert ax.get_yscale() == "log"


def test_other_axes(report):
    (line,) = cvxpd.plot(report, x="time", optimum=1.5).get_lines()
    assert line.get_xydata().tolist() == [[record.seconds, abs(record.objective - 1.5)] for record in report.history]
    on_network = replace(report, history=[replace(record, rounds=3 * record.iteration) for record in report.history])
    ax = pyplot.subplots()[1]
    assert cvxpd.plot(on_network, x="rounds", y="objective", ax=ax) is ax
    assert ax.get_lines()[0].get_xdata()[-1] == 3 * report.num_iters and ax.get_yscale() == "linear"


def test_rounds_include_those_of_the_reductions(report):
    history = [replace(record, rounds=record.iteration, total_rounds=record.iteration + 8) for record in report.history]
    (line,) = cvxpd.plot(replace(report, history=history), x="rounds").get_lines()
    assert line.get_xdata()[-1] == report.num_iters + 8


def test_reference_slopes(report):
    for line, slope in zip(cvxpd.plot(report, slopes=[-1, -2.5]).get_lines()[1:], [-1, -2.5], strict=True):
        run, rise = np.diff(np.log(line.get_xydata()), axis=0)[0]
        assert rise / run == pytest.approx(slope)


def test_labels_stay_text(report):
    ax = cvxpd.plot(report, report, labels=[r"$5 \nonsense{ or $6", "_first"])
    ax.figure.canvas.draw()  # As mathematics, the first label would not parse.
    assert legend(ax)[1].strip() == "_first"
    assert legend(cvxpd.plot(report, report)) == ["1: homotopy", "2: homotopy"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "rounds"}, "network"),
        ({"y": "error"}, "choices are"),
        ({"y": "gap", "optimum": 1.0}, "y='objective' only"),
        ({"y": "objective", "slopes": [-1]}, "logarithmic"),
        ({"slopes": -1}, "list of exponents"),
        ({"labels": ["one", "two"]}, "2 labels for 1"),
    ],
)
def test_bad_options_leave_no_figure(report, options, message):
    with pytest.raises(ValueError, match=message):
        cvxpd.plot(report, **options)
    assert not pyplot.get_fignums()


def test_what_is_missing_is_named(report, solved, pursuit, monkeypatch):
    with pytest.raises(ValueError, match=r"Report 2 has no history\. Solve with history=True"):
        cvxpd.plot(report, solved())
    with pytest.raises(TypeError, match="extra_stats"):
        cvxpd.plot(pursuit)
    with pytest.raises(ValueError, match="Only the homotopy"):
        cvxpd.plot(solved(algorithm="primal_dual", history=True), y="smoothing")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        cvxpd.plot(report)

"""Convergence curves."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from cvxpd.engine.report import Progress, Report
from cvxpd.linalg.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: For each choice of `x`: the field of Progress, and the axis label.
ABSCISSAS = {
    "iterations": ("iteration", "iterations"),
    "time": ("seconds", "seconds"),
    "rounds": ("total_rounds", "rounds of communication"),
}
#: For each choice of `y`: the fields whose largest is drawn, and the axis label.
ORDINATES = {
    "residual": (("primal_residual", "dual_residual", "gap"), "largest of the residuals and the gap"),
    "primal_residual": (("primal_residual",), "primal residual"),
    "dual_residual": (("dual_residual",), "dual residual"),
    "gap": (("gap",), "duality gap"),
    "objective": (("objective",), "objective"),
    "smoothing": (("smoothing",), "smoothing \N{GREEK SMALL LETTER MU}"),
}


def plot(
    *reports: Report,
    x: str = "iterations",
    y: str | None = None,
    optimum: float | None = None,
    labels: Sequence[str] | None = None,
    slopes: Sequence[float] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a curve for each report of a solve with `history=True`, with a dot wherever a stage begins.

    `x` is "iterations", "time" or "rounds". `y` is "residual" (the default), "primal_residual", "dual_residual", "gap",
    "objective" or "smoothing". Given the `optimum`, the objective's distance from it is drawn. Each of `slopes`, such
    as -1, adds a line along t to that power. The rounds are `total_rounds`, which include those of the reductions.
    """
    y = y or ("residual" if optimum is None else "objective")
    logarithmic = y != "objective" or optimum is not None
    _check_reports(reports)
    _check_axes(x, y, optimum)
    if np.ndim(slopes) != 1 or not all(isinstance(slope, Real) for slope in slopes):
        raise ValueError(f"slopes must be a list of exponents, such as [-1, -2], not {slopes!r}.")
    if len(slopes) and not logarithmic:
        raise ValueError("Reference slopes need a logarithmic axis. Give optimum=, or choose another y.")
    names = _default_labels(reports) if labels is None else [labels] if isinstance(labels, str) else list(labels)
    if len(names) != len(reports):
        raise ValueError(f"There are {len(names)} labels for {len(reports)} reports. Give one for each.")
    curves = [_curve(report.history, x, y, optimum) for report in reports]

    ax = _new_axes() if ax is None else ax
    ax.set(xscale="log", xlabel=ABSCISSAS[x][1], ylabel=ORDINATES[y][1] if optimum is None else "|objective - optimum|")
    if logarithmic and any((heights > 0).any() for _, heights in curves):
        ax.set_yscale("log", nonpositive="mask")
    for report, (times, heights), name in zip(reports, curves, names):
        stages = np.flatnonzero(np.diff([progress.stage for progress in report.history], prepend=-1))
        ax.plot(times, heights, "o-", markevery=list(stages), markersize=3.5, linewidth=1.3, label=_literal(name))
    _draw_slopes(ax, curves, slopes)
    ax.grid(alpha=0.25)
    ax.legend(title="dots: a stage begins", title_fontsize="small", alignment="left")
    return ax


def _check_reports(reports: Sequence[Report]) -> None:
    if not reports or not all(isinstance(report, Report) for report in reports):
        raise TypeError("plot takes one or more Reports. After a PDHOMOTOPY solve, pass prob.solver_stats.extra_stats.")
    for number, report in enumerate(reports, 1):
        if not report.history:
            remedy = "Solve with history=True." if report.num_iters else "Its solve took no iterations."
            raise ValueError(f"Report {number} has no history. {remedy}")


def _check_axes(x: str, y: str, optimum: float | None) -> None:
    for axis, choice, choices in (("x", x, ABSCISSAS), ("y", y, ORDINATES)):
        if choice not in choices:
            raise ValueError(f"{axis} cannot be {choice!r}. The choices are {', '.join(choices)}.")
    if optimum is not None and not (y == "objective" and isinstance(optimum, Real) and np.isfinite(optimum)):
        raise ValueError("optimum must be a finite number, and goes with y='objective' only.")


def _default_labels(reports: Sequence[Report]) -> list[str]:
    """The plainest names that tell the reports apart."""
    plain = [_methods_in(report) for report in reports]
    with_metric = [f"{name}, {report.metric} metric" for name, report in zip(plain, reports)]
    numbered = [f"{number}: {name}" for number, name in enumerate(plain, 1)]
    return next(names for names in (plain, with_metric, numbered) if len(set(names)) == len(names))


def _methods_in(report: Report) -> str:
    """Every method that took a step of the curve. A Report from before `method` existed knows only their families."""
    return " and ".join(dict.fromkeys(progress.method or progress.algorithm for progress in report.history))


def _curve(history: list[Progress], x: str, y: str, optimum: float | None) -> tuple[Array, Array]:
    if x == "rounds" and history[0].rounds is None:
        raise ValueError("Only a solve on a network counts rounds. Use x='iterations' or x='time'.")
    # A Report from before `total_rounds` existed knows only the exchanges.
    abscissa = "rounds" if x == "rounds" and history[0].total_rounds is None else ABSCISSAS[x][0]
    times = np.array([getattr(progress, abscissa) for progress in history], float)
    heights = np.array([[getattr(progress, name) for name in ORDINATES[y][0]] for progress in history]).max(axis=1)
    if y == "smoothing" and np.isnan(heights).all():
        raise ValueError("Only the homotopy method smooths. Solve with algorithm='homotopy', or choose another y.")
    return times, heights if optimum is None else np.abs(heights - optimum)


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("cvxpd.plot needs matplotlib. Install it with `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def _draw_slopes(ax: "Axes", curves: list[tuple[Array, Array]], slopes: Sequence[float]) -> None:
    """Lines from the top left corner of the curves, which leave the view as it is."""
    times, heights = np.hstack(curves)
    visible = (times > 0) & (heights > 0) & np.isfinite(heights)
    if not (len(slopes) and visible.any()):
        return
    ends = np.array([times[visible].min(), times.max()])
    ax.set_ylim(ax.get_ylim())
    for number, slope in enumerate(slopes, 1):
        line = heights[visible].max() * (ends / ends[0]) ** slope
        ax.plot(ends, line, color="grey", linewidth=1, dashes=(8 / number**2, 2), label=f"$t^{{{slope:g}}}$")


def _literal(label: object) -> str:
    """To matplotlib, dollar signs enclose mathematics and a leading underscore hides a label."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text

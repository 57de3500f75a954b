"""The keyword arguments of `solve`, checked."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cvxpd.engine.methods.table import named
from cvxpd.engine.report import Progress
from cvxpd.engine.settings import METRICS, Algorithm, Settings

NAMES = ("algorithm", "metric", "eps", "eps_abs", "eps_rel", "max_iter", "time_limit", "history", "callback")
#: SCS's names for the same options.
ALIASES = {"max_iters": "max_iter", "time_limit_secs": "time_limit"}
#: CVXPY reads these itself, and passes them on as well.
CVXPY_OPTIONS = ("use_quad_obj", "solver_verbose")


class Options(NamedTuple):
    settings: Settings
    history: bool = False
    callback: Callable[[Progress], Any] | None = None
    #: Whether the history holds the variables' values too.
    iterates: bool = False


DEFAULTS = Options(Settings())


def parse(given: Mapping[str, Any] | None) -> Options:
    """Raises ValueError for an unknown name or an unusable value. None stands for the default."""
    if not given:
        return DEFAULTS
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in NAMES and name not in ALIASES and name not in CVXPY_OPTIONS:
            raise ValueError(f"PDHOMOTOPY has no option {name!r}. {_suggest(name, NAMES)}")
        if name in ALIASES and given.get(ALIASES[name], value) != value:
            raise ValueError(f"{name} and {ALIASES[name]} are the same option. Give only one.")
        if value is not None:
            values[ALIASES.get(name, name)] = value
    if given.get("time_limit_secs") == 0:  # To SCS this means no limit.
        del values["time_limit"]
    algorithm, metric = _algorithm_and_metric(values.get("algorithm", "auto"), values.get("metric", "auto"))
    eps = _number(values, "eps", Settings.eps_abs, positive=True)
    eps_abs, eps_rel = _number(values, "eps_abs", eps), _number(values, "eps_rel", eps)
    if eps_abs == eps_rel == 0 or np.inf in (eps_abs, eps_rel):
        raise ValueError("eps_abs and eps_rel must be finite, and not both zero.")
    max_iter = _number(values, "max_iter", Settings.max_iter, positive=True)
    if max_iter % 1 != 0:
        raise ValueError(f"max_iter must be a whole number, not {max_iter!r}.")
    time_limit = _number(values, "time_limit", Settings.time_limit, positive=True)
    history, callback = values.get("history", False), values.get("callback")
    iterates = isinstance(history, str) and history.lower() == "iterates"
    if not (iterates or isinstance(history, (bool, np.bool_))):
        raise ValueError(f"history must be True, False or 'iterates', not {history!r}.")
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function of one argument, not {callback!r}.")
    settings = Settings(algorithm, metric, eps_abs, eps_rel, int(max_iter), time_limit)
    return Options(settings, bool(history), callback, iterates)


def _algorithm_and_metric(algorithm: Any, metric: Any) -> tuple[Algorithm | None, str]:
    metric = _choice("metric", metric, METRICS)
    if isinstance(algorithm, Algorithm):
        return algorithm, metric
    if isinstance(algorithm, type):
        raise ValueError(f"algorithm must be an instance: write cvxpd.{algorithm.__name__}() with the brackets.")
    if isinstance(algorithm, str) and algorithm.lower() == "auto":
        return None, metric
    name = _choice("algorithm", algorithm, ("auto", *named()))
    settings, implied = named()[name]
    if implied != "auto" and metric not in ("auto", implied):
        raise ValueError(f"algorithm={name!r} is primal_dual in the {implied} metric, so metric cannot be {metric!r}.")
    return settings, metric if implied == "auto" else implied


def _choice(option: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{option} cannot be {value!r}. {_suggest(str(value), choices)}")
    return value.lower()


def _number(values: Mapping[str, Any], name: str, default: float, positive: bool = False) -> float:
    if (value := values.get(name)) is None:
        return float(default)
    is_number = type(value) in (float, int) or (isinstance(value, Real) and not isinstance(value, bool))
    if not (is_number and (float(value) > 0 or (value == 0 and not positive))):
        raise ValueError(f"{name} must be a {'positive' if positive else 'non-negative'} number, not {value!r}.")
    return float(value)


def _suggest(word: str, choices: Iterable[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(word.lower(), list(choices), n=1, cutoff=0.5)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"The choices are {', '.join(choices)}."

"""Run a program as Python would, and copy what it asks CVXPY to solve: python -P capture.py FOLDER STEPS PROGRAM

This file imports nothing from the project, so the program sees neither cvxpd nor a package named `benchmarks`.
Each solve is written down before it starts, so the record survives however the program ends.
"""

import inspect
import io
import os
import pickle
import runpy
import sys
import threading
import traceback
from collections import Counter
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

#: Of a model that a loop builds again and again, these copies are kept.
KEPT_COPIES = (1, 4, 16, 64)
#: Pickling a tree nests several calls for each that CVXPY does.
RECURSION_FACTOR = 8


class Copier(pickle.Pickler):
    """Copies a model without any earlier answer, from which a solver could start."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, cp.Variable):
            return object.__new__, (type(item),), vars(item) | {"_value": None}
        if isinstance(item, cp.CallbackParam):
            return object.__new__, (cp.Parameter,), vars(item) | {"_callback": None}
        return NotImplemented


def pickled(problem: cp.Problem) -> bytes:
    stream, limit = io.BytesIO(), sys.getrecursionlimit()
    sys.setrecursionlimit(RECURSION_FACTOR * limit)
    try:
        Copier(stream).dump((problem.objective, problem.constraints))
    finally:
        sys.setrecursionlimit(limit)
    return stream.getvalue()


def parameter_values(problem: cp.Problem) -> bytes:
    """As CVXPY stores them, which for a sparse Parameter is its entries alone."""
    return pickle.dumps({p.id: p.value if isinstance(p, cp.CallbackParam) else p._value for p in problem.parameters()})


def structure(problem: cp.Problem) -> str:
    """What stays the same when a loop builds a model again from other data."""
    variables = [variable.shape for variable in problem.variables()]
    constraints = [(type(constraint).__name__, constraint.shape) for constraint in problem.constraints]
    atoms = sorted(atom.__name__ for atom in problem.atoms())
    return repr((problem.objective.NAME, problem.is_mixed_integer(), variables, constraints, atoms))


class Recorder:
    """Appends an entry for each solve to a file of this process. `models.read` puts the entries together."""

    def __init__(self, folder: Path, program: str, most_steps: int) -> None:
        self.folder, self.program, self.most_steps = folder, program, most_steps
        self.start_afresh()
        os.register_at_fork(after_in_child=self.start_afresh)

    def start_afresh(self) -> None:
        self.lock = threading.Lock()
        self.copies: Counter[tuple] = Counter()
        #: For each problem: its model, the number of its copy, and hashes of the Parameter values that were kept.
        self.known: WeakKeyDictionary[cp.Problem, tuple[tuple, int, list[int]]] = WeakKeyDictionary()

    def record(self, problem: cp.Problem, keywords: dict[str, bool]) -> None:
        with self.lock:
            try:
                entry = self.later_solve(problem) if problem in self.known else self.first_solve(problem, keywords)
            except Exception as error:  # The program must go on, whatever its problem holds.
                entry = {"model": (self.place(), ""), "skipped": f"cannot be copied: {error}"}
            with open(self.folder / f"{os.getpid()}.pickle", "ab") as file:
                file.write(pickle.dumps(entry))

    def first_solve(self, problem: cp.Problem, keywords: dict[str, bool]) -> dict[str, Any]:
        model = self.place(), structure(problem), *keywords
        if problem.is_mixed_integer():
            return {"model": model, "skipped": "mixed-integer"}
        if keywords.get("nlp"):
            return {"model": model, "skipped": "nlp=True"}
        self.copies[model] += 1
        copy, steps, entry = self.copies[model], [], {"model": model}
        if copy in KEPT_COPIES:
            values = parameter_values(problem)
            steps.append(hash(values))
            entry |= {"copy": copy, "values": values, "tree": pickled(problem), "keywords": keywords}
            entry |= {"next_id": ID_COUNTER.count, "path": sys.path}
            entry |= {"unknowns": sum(variable.size for variable in problem.variables())}
        self.known[problem] = model, copy, steps
        return entry

    def later_solve(self, problem: cp.Problem) -> dict[str, Any]:
        """One with the same values, as when a program tries a second solver, is only counted."""
        model, copy, steps = self.known[problem]
        if not 0 < len(steps) <= self.most_steps or hash(values := parameter_values(problem)) == steps[-1]:
            return {"model": model}
        steps.append(hash(values))
        return {"model": model, "copy": copy, "values": values}

    def place(self) -> str:
        """The program's own line that led to this solve, or in a worker thread the line that called `solve`."""
        stack = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(sys._getframe())]
        callers = [(file, line) for file, line in stack if file != __file__]
        file, line = next((caller for caller in callers if caller[0] == self.program), (callers or stack)[0])
        return f"{Path(file).name}:{line}"


def record_solves(recorder: Recorder) -> None:
    """Solves within a solve, such as a bisection's, are CVXPY's own. Those of a registered `method` are recorded."""
    solve, thread = cp.Problem.solve, threading.local()
    positional = list(inspect.signature(cp.Problem._solve).parameters)[1:]

    @wraps(solve)
    def recorded_solve(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        if getattr(thread, "solving", False) or kwargs.get("method"):
            return solve(problem, *args, **kwargs)
        given = dict(zip(positional, args)) | kwargs
        recorder.record(problem, {name: True for name in ("gp", "qcp", "nlp", "ignore_dpp") if given.get(name)})
        thread.solving = True
        try:
            return solve(problem, *args, **kwargs)
        finally:
            thread.solving = False

    cp.Problem.solve = recorded_solve


def keep_plots_from_blocking() -> None:
    if find_spec("matplotlib"):
        import matplotlib

        matplotlib.use("Agg")
        from matplotlib import pyplot

        def do_nothing(*args: Any, **kwargs: Any) -> None:
            pass

        matplotlib.use = pyplot.show = pyplot.pause = pyplot.waitforbuttonpress = do_nothing


if __name__ == "__main__":
    folder, most_steps, *sys.argv = sys.argv[1:]
    sys.path.insert(0, str(Path(sys.argv[0]).resolve().parent))
    keep_plots_from_blocking()
    record_solves(Recorder(Path(folder), sys.argv[0], int(most_steps)))
    runpy.run_path(sys.argv[0], run_name="__main__")

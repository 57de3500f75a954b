"""The models that a program solved, as `capture.py` wrote them down."""

import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER


@dataclass
class Copy:
    """One `Problem` of the program."""

    tree: bytes
    #: The arguments of `solve` that say how to read the model, such as `gp`.
    keywords: dict[str, bool]
    #: CVXPY's next id and the import path, in the program.
    next_id: int
    path: list[str]
    unknowns: int
    #: The Parameters' values at each solve.
    steps: list[bytes] = field(default_factory=list)

    def replay(self) -> Iterator[cp.Problem]:
        """A fresh problem, once for each solve, with the Parameter values of that solve."""
        ID_COUNTER.count = max(ID_COUNTER.count, self.next_id)
        sys.path += [entry for entry in self.path if entry not in sys.path]
        objective, constraints = pickle.loads(self.tree)
        problem = cp.Problem(objective, constraints)
        for values in map(pickle.loads, self.steps):
            for parameter in problem.parameters():
                parameter._value = values[parameter.id]
            yield problem


@dataclass
class Model:
    """The problems of one structure that were solved at one line."""

    place: str
    solves: int = 0
    #: Why it is not raced, or empty if it is.
    skipped: str = ""
    copies: list[Copy] = field(default_factory=list)


def run(program: Sequence[str], folder: Path, most_steps: int) -> int:
    """Run a program, given with its arguments, and return its exit status.

    The folder gets the first solve of each problem, and up to `most_steps` later ones.
    """
    capture = Path(__file__).with_name("capture.py")
    with subprocess.Popen([sys.executable, "-P", capture, folder, str(most_steps), *program]) as process:
        with suppress(KeyboardInterrupt):  # The first Ctrl-C ends only the program.
            process.wait()
        return process.wait()


def read(folder: Path) -> list[Model]:
    models: dict[tuple, Model] = {}
    for file in sorted(folder.iterdir(), key=lambda file: int(file.stem)):
        copies: dict[tuple, Copy] = {}
        for entry in _entries(file):
            key = entry.pop("model")
            model = models.setdefault(key, Model(place=key[0]))
            model.solves += 1
            model.skipped = entry.get("skipped", model.skipped)
            if "copy" in entry:
                copy, values = (key, entry.pop("copy")), entry.pop("values")
                if "tree" in entry:
                    copies[copy] = Copy(**entry)
                    model.copies.append(copies[copy])
                copies[copy].steps.append(values)
    for model in models.values():
        try:
            for copy in model.copies:
                next(copy.replay())
        except Exception as error:  # A class of the program's own file cannot be imported here.
            model.skipped = f"cannot be copied: {error}"
    return list(models.values())


def _entries(file: Path) -> Iterator[dict[str, Any]]:
    """Those that are whole. A program that was killed may have left half of one."""
    with file.open("rb") as stream, suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)

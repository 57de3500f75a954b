"""Whether a checkout's extensions were built from the sources that it has now.

Python prefers an extension to the `.py` file beside it, so an old one would hide an edit. `setup.py` runs this file
by itself, to record what it builds from, so it imports nothing from the package.
"""

import json
import os
import sys
import zlib
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES

PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
#: Of this version of Python. Another has its own extensions, and its own record.
SUFFIX = EXTENSION_SUFFIXES[0]
RECORD = os.path.join(PACKAGE, f"built{os.path.splitext(SUFFIX)[0]}.json")
DECLARATIONS = ".pxd", ".h"

#: For each source, by its path in the package: its time of change and its checksum.
Record = dict[str, tuple[int, int]]


def check() -> None:
    """Raises ImportError in a checkout that needs a build. Only a checkout has headers: they are never installed."""
    in_checkout = not hasattr(sys, "frozen") and os.path.exists(os.path.join(PACKAGE, "core", "c.h"))
    if in_checkout and (fault := _fault()):
        raise ImportError(
            f"cvxpd is being imported from the checkout {os.path.dirname(PACKAGE)}, where {fault}. In that folder "
            'run "pip install -e .". With the extra `dev` installed, "python setup.py build_ext --inplace" compiles '
            "only what has changed. To use an installed cvxpd instead, start Python in another folder."
        )


def _fault() -> str:
    if not (record := read()):
        return "it has not been built for this version of Python"
    if edited := next(changed(record), None):
        return f"{edited} has changed since the last build"
    expected = {path if path.endswith(DECLARATIONS) else path.removesuffix(".py") + SUFFIX for path in record}
    present = set(files_ending((SUFFIX, *DECLARATIONS)))
    if missing := expected - present:
        return f"{min(missing)} is missing"
    if extra := present - expected:
        return f"{min(extra)} is no part of the last build"
    return ""


def changed(record: Record) -> Iterator[str]:
    """A file that has only been touched or copied has not changed."""
    for path, (time, checksum) in record.items():
        try:
            if _time(path) != time and _checksum(path) != checksum:
                yield path
        except FileNotFoundError:
            yield path


def files_ending(endings: tuple[str, ...], folder: str = "") -> Iterator[str]:
    for entry in os.scandir(f"{PACKAGE}/{folder}"):
        if entry.name.endswith(endings) and not entry.name.startswith("."):  # Editors' own files start with a dot.
            yield folder + entry.name
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from files_ending(endings, f"{folder}{entry.name}/")


def taken_now(compiled_modules: list[str]) -> Record:
    return {path: (_time(path), _checksum(path)) for path in (*compiled_modules, *files_ending(DECLARATIONS))}


def read() -> Record:
    try:
        with open(RECORD, "rb") as file:
            return json.load(file)
    except (OSError, ValueError):
        return {}


def write(record: Record) -> None:
    with open(RECORD, "w", encoding="utf-8") as file:
        json.dump(record, file)


def _time(path: str) -> int:
    return os.stat(f"{PACKAGE}/{path}").st_mtime_ns


def _checksum(path: str) -> int:
    with open(f"{PACKAGE}/{path}", "rb", buffering=0) as file:
        return zlib.crc32(file.read())

"""Machine code on disk, and who makes it.

Importing Numba takes half a second, and compiling every kernel some tens. So each is compiled once for an installation,
by a process in the background, and kept as an object file that needs nothing of Numba's.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from threading import Thread
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from cvxpd.kernels.linker import Native, link, machine

if TYPE_CHECKING:
    from cvxpd.kernels.kernel import Kernel

#: The seconds that a process spends in kernels that are not compiled before it has them compiled.
WORTH_COMPILING = 0.02
#: The seconds between its looks for a missing kernel, and after which a compiler that has not finished counts as lost.
PATIENCE, LOST = 0.5, 600.0
HERE = Path(__file__).parent

_spent = 0.0


def disabled() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


@cache
def folder() -> Path | None:
    """The first place that can be written, or that has been filled by someone who could."""
    name = f"cvxpd-kernels-{sha256(bytes(HERE)).hexdigest()[:12]}"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for place in [Path(chosen, name)] if chosen else [HERE / "__pycache__" / "kernels", Path(home, name)]:
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            if os.access(place, os.W_OK) or any(place.glob("*.o")):
                return place
    return None


def load(kernel: "Kernel") -> Native | None:
    """None also where LLVM cannot be loaded, or the system lets no new code run."""
    with suppress(OSError, ImportError, MemoryError):
        if not disabled() and (code := _read(kernel)):
            return link(code, _symbol(kernel))
    return None


def build(kernel: "Kernel") -> Native:
    """Compile it now. It is kept for later processes if the disk allows."""
    return link(_compile(kernel), _symbol(kernel))


def fill(kernels: list["Kernel"]) -> int:
    """Compile those that the store lacks, and return their number."""
    missing = [kernel for kernel in kernels if not _read(kernel)]
    for kernel in missing:
        _compile(kernel)
    with suppress(OSError):
        if (place := folder()) and all(map(_read, missing)):
            (place / "compiling").unlink()
    return len(missing)


def spent(seconds: float) -> None:
    """Count time in a kernel that is not compiled. At most once in a process, that starts the compiler."""
    global _spent
    before, _spent = _spent, _spent + seconds
    if before < WORTH_COMPILING <= _spent and not disabled() and (place := folder()):
        with suppress(OSError):
            _start_compiler(place / "compiling")


def _start_compiler(claim: Path) -> None:
    """Of several processes, only the one that creates the claim does. A compiler that fails leaves it there."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return
    if claim.exists() and time.time() - claim.stat().st_mtime > LOST:
        claim.unlink()
    claim.touch(exist_ok=False)
    paths = os.pathsep.join([str(HERE.parent.parent), *filter(None, sys.path)])
    nothing = subprocess.DEVNULL
    compiler = subprocess.Popen(
        [sys.executable, "-P", "-m", "cvxpd.kernels"],
        env=os.environ | {"PYTHONPATH": paths},
        stdin=nothing,
        stdout=nothing,
        stderr=nothing,
        start_new_session=True,
    )
    Thread(target=compiler.wait, daemon=True).start()


def _compile(kernel: "Kernel") -> bytes:
    from cvxpd.kernels.compiler import object_code  # It imports Numba.

    code = object_code(kernel, _symbol(kernel))
    if path := _path(kernel):
        draft = path.with_suffix(f".{os.getpid()}")
        try:
            draft.write_bytes(_seal(kernel, code) + code)
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
    return code


def _read(kernel: "Kernel") -> bytes | None:
    """None unless the file is whole and is of this very source. Other machine code could crash the process."""
    with suppress(OSError):
        if path := _path(kernel):
            content = path.read_bytes()
            return content[32:] if content[:32] == _seal(kernel, content[32:]) else None
    return None


def _path(kernel: "Kernel") -> Path | None:
    """Machines that share a disk each have their own file."""
    place = folder()
    return place / f"{kernel.name}.{_platform()}.o" if place else None


@cache
def _platform() -> str:
    return sha256(f"{machine()} {sys.implementation.cache_tag} {object.__basicsize__}".encode()).hexdigest()[:12]


@cache
def _symbol(kernel: "Kernel") -> str:
    """A name that changes with all that the machine code depends on."""
    source = repr((kernel.name, kernel.function.__annotations__, _source(kernel.function)))
    return f"cvxpd_{sha256(_toolchain() + source.encode()).hexdigest()}"


def _seal(kernel: "Kernel", code: bytes) -> bytes:
    return sha256(_symbol(kernel).encode() + code).digest()


@cache
def _toolchain() -> bytes:
    return sha256(b"".join((HERE / name).read_bytes() for name in ("compiler.py", "entry.py"))).digest()


def _source(value: Any) -> Any:
    """A function's instructions with the numbers and functions that it names, all of which are compiled into it."""
    value = getattr(value, "__wrapped__", value)
    if not isinstance(value, FunctionType):
        return value if isinstance(value, int | float) else None
    code = value.__code__
    constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType | str)]
    return code.co_code, constants, [(name, _source(value.__globals__.get(name))) for name in code.co_names]

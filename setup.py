"""Builds the compiled core: each module that imports `cython` becomes an extension. The rest is in pyproject.toml.

With CVXPD_SANITIZE=1 the extensions are built with AddressSanitizer and UBSan. `.ci/sanitized` runs them.
"""

import os
import re
import runpy
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

PACKAGE = Path("cvxpd")
IMPORTS_CYTHON = re.compile(r"^(import cython|from cython\.cimports)\b", re.MULTILINE)
DIRECTIVES = {
    "language_level": 3,
    "infer_types": True,
    "cdivision": True,
    "cpow": True,
    "binding": False,
    "auto_pickle": False,
}
SANITIZE = os.environ.get("CVXPD_SANITIZE", "0") not in ("", "0")
#: For gcc and clang. None changes a result: they let loops with a square root or a comparison vectorise.
FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"]
SANITIZER_FLAGS = ["-O1", "-g1", "-fno-omit-frame-pointer", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

NO_COMPILER = """cvxpd needs a C compiler to install, and found none that works. Get one, and install again:
    Debian, Ubuntu    sudo apt install build-essential python3-dev
    Fedora, RHEL      sudo dnf install gcc python3-devel
    Alpine            apk add build-base python3-dev
    macOS             xcode-select --install
    Windows           "Desktop development with C++" from the Microsoft C++ Build Tools
    conda             conda install -c conda-forge c-compiler
If you have one under another name, set CC to it."""
NO_HEADERS = """cvxpd needs Python's C headers to install, and Python.h was not found. Get them, and install again:
    Debian, Ubuntu    sudo apt install python{0}.{1}-dev
    Fedora, RHEL      sudo dnf install python{0}.{1}-devel
    Alpine            apk add python3-dev""".format(*sys.version_info)

build_record = SimpleNamespace(**runpy.run_path(str(PACKAGE / "runtime" / "build_record.py")))


class Build(build_ext):
    """Every build also leaves its extensions in the checkout, which Python prefers if it is started there."""

    def finalize_options(self) -> None:
        super().finalize_options()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.parallel = self.parallel or cores or 1

    def run(self) -> None:
        self._touch_backdated_sources()
        self._record = build_record.taken_now([_in_package(module) for module in compiled_modules()])
        super().run()
        if not self.inplace and not SANITIZE:
            self.copy_extensions_to_source()

    def build_extensions(self) -> None:
        self._check_compiler()
        threads = self.parallel if self.parallel > 1 else 0
        in_c = cythonize(
            self.extensions, build_dir="build", compiler_directives=DIRECTIVES, nthreads=threads, quiet=True
        )
        by_name = {extension.name: extension for extension in in_c}
        for extension in self.extensions:
            extension.sources = by_name[extension.name].sources
            extension.extra_compile_args, extension.extra_link_args = self._flags()
        self._remove_leftovers()
        super().build_extensions()

    def copy_extensions_to_source(self) -> None:
        Path(build_record.RECORD).unlink(missing_ok=True)
        for path in list(build_record.files_ending((build_record.SUFFIX,))):
            (PACKAGE / path).unlink()
        super().copy_extensions_to_source()
        build_record.write(self._record)

    def _flags(self) -> tuple[list[str], list[str]]:
        """For the compiler and for the linker. MSVC's defaults need no change."""
        if self.compiler.compiler_type == "msvc":
            return ["/fsanitize=address", "/Zi"] if SANITIZE else [], []
        return (SANITIZER_FLAGS, SANITIZER_FLAGS) if SANITIZE else (FLAGS, [])

    def _check_compiler(self) -> None:
        if not self._compiles("Python.h"):
            raise PlatformError(NO_HEADERS if self._compiles("stdio.h") else NO_COMPILER)

    def _compiles(self, header: str) -> bool:
        with TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(f"#include <{header}>\nint probe;\n")
            try:
                self.compiler.compile([str(source)], output_dir=folder)
            except (CCompilerError, ExecError, PlatformError, OSError):
                return False
        return True

    def _touch_backdated_sources(self) -> None:
        """Cython and setuptools go by times, and would skip a file that was edited while the last build ran."""
        for path in build_record.changed(build_record.read()):
            if (source := PACKAGE / path).exists() and source.stat().st_mtime <= os.path.getmtime(build_record.RECORD):
                source.touch()

    def _remove_leftovers(self) -> None:
        """A wheel takes all that is in the build folder, even modules and extensions that no longer have a source."""
        wanted = {Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions}
        wanted |= {Path(self.build_lib, source) for source in PACKAGE.rglob("*.py")}
        for path in set(Path(self.build_lib, PACKAGE).rglob("*")) - wanted:
            if path.name.endswith((".py", build_record.SUFFIX)):
                path.unlink()


def compiled_modules() -> list[Path]:
    """The longest come first, so that the cores finish together."""
    modules = [path for path in sorted(PACKAGE.rglob("[!.]*.py")) if IMPORTS_CYTHON.search(path.read_text("utf-8"))]
    return sorted(modules, key=lambda path: -path.stat().st_size)


def extensions() -> list[Extension]:
    headers = [path.as_posix() for path in sorted(PACKAGE.rglob("[!.]*.h"))]
    return [
        Extension(
            ".".join(path.with_suffix("").parts),
            [path.as_posix()],
            include_dirs=[".", np.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"), ("CYTHON_CLINE_IN_TRACEBACK", "0")],
            depends=headers,
        )
        for path in compiled_modules()
    ]


def _in_package(path: Path) -> str:
    return path.relative_to(PACKAGE).as_posix()


if __name__ == "__main__":
    setup(
        ext_modules=extensions(),
        cmdclass={"build_ext": Build},
        options={"build": {"build_base": "build/sanitized" if SANITIZE else "build"}},
    )

"""Builds the compiled core: each module that imports `cython` becomes an extension. The rest is in pyproject.toml."""

import os
import re
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

IMPORTS_CYTHON = re.compile(r"^(import cython|from cython\.cimports)\b", re.MULTILINE)
DIRECTIVES = {
    "language_level": 3,
    "infer_types": True,
    "cdivision": True,
    "cpow": True,
    "binding": False,
    "auto_pickle": False,
}
#: For gcc and clang. Neither changes a result: they let loops with a square root or a comparison vectorise.
FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"]


class Build(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type != "msvc":
            extension.extra_compile_args = FLAGS
        super().build_extension(extension)


def extensions() -> list[Extension]:
    return [
        Extension(
            ".".join(path.with_suffix("").parts),
            [path.as_posix()],
            include_dirs=[".", np.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"), ("CYTHON_CLINE_IN_TRACEBACK", "0")],
            depends=["cvxpd/core/c.h"],
        )
        for path in sorted(Path("cvxpd").rglob("*.py"))
        if IMPORTS_CYTHON.search(path.read_text(encoding="utf-8"))
    ]


if __name__ == "__main__":
    setup(
        ext_modules=cythonize(extensions(), build_dir="build", compiler_directives=DIRECTIVES, quiet=True),
        cmdclass={"build_ext": Build},
    )

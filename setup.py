"""Builds every Cython kernel in the package. The metadata is in pyproject.toml."""

import os
import re
import shutil
import sys
from pathlib import Path

# Cython imports Pythran if it can, and on Debian 12 that patches setuptools' compiler until it breaks.
sys.modules["pythran"] = None

from Cython.Build import cythonize  # noqa: E402
from setuptools import Extension, find_packages, setup  # noqa: E402
from setuptools.command.build_ext import build_ext  # noqa: E402

# Cython's support for memoryviews is 24,000 lines of C. This module holds the one copy that all kernels use.
SHARED = "parsolve._cython"
# The generated C and the kernels of an editable install stay here, so the next build makes only what changed.
KEPT = Path("build/kernels")
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    # Nothing inspects or pickles a kernel, or calls Python in a loop, and the code for each takes time to compile.
    "binding": False,
    "auto_pickle": False,
    "optimize.unpack_method_calls": False,
}
# Kernels are specialised by calling an inline function with constant sizes, so inlining is forced.
MACROS = [("CYTHON_INLINE", "inline __attribute__((always_inline))")]
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv", "-fno-gcse-after-reload"]

# Half of the compiler's time would go to Cython's glue, which converts arguments and sets the module up. These lines
# go in at the start of the named sections of the generated C. If Cython renames one, the build is only slower.
SECTIONS = {
    # The kernels themselves. Each release of an object becomes one call, where it was a tree of branches.
    "module_code": """
        #undef Py_DECREF
        #undef Py_XDECREF
        #define Py_DECREF(object) Py_DecRef((PyObject*)(object))
        #define Py_XDECREF(object) Py_DecRef((PyObject*)(object))
    """,
    # What runs once, on import. A kernel would lose strict aliasing if it inlined a helper that lacks it.
    "module_exttypes": """
        #ifndef __clang__
        #pragma GCC push_options
        #pragma GCC optimize("O0", "strict-aliasing")
        #define LIGHTLY_OPTIMISED
        #endif
    """,
    # Cython's helpers, which run once for each call of a kernel.
    "utility_code_def": """
        #ifdef LIGHTLY_OPTIMISED
        #pragma GCC optimize("O1", "strict-aliasing")
        #endif
    """,
    "end": """
        #ifdef LIGHTLY_OPTIMISED
        #pragma GCC pop_options
        #endif
    """,
}
# The helpers that handle Python's objects, and need not be inlined.
OBJECT_HELPERS = re.compile(r"static CYTHON_INLINE (?=[^(\n]*\b__Pyx__?(?:Py|Get)\w+\()")


def kernel(source: Path) -> Extension:
    """The extension module of one .pyx file."""
    name = ".".join(source.with_suffix("").parts)
    folders = [".", str(source.parent)]
    return Extension(name, [str(source)], include_dirs=folders, define_macros=MACROS, extra_compile_args=FLAGS)


def lightened(source: Path) -> Path:
    """A copy of a kernel's generated C in which only the kernel's own functions are optimised hard."""
    copy = source.with_suffix(".light.c")
    if not copy.exists() or copy.stat().st_mtime < source.stat().st_mtime:
        text = OBJECT_HELPERS.sub("static inline ", source.read_text(encoding="utf-8"))
        for name, lines in SECTIONS.items():
            marker = f"/* #### Code section: {name} ### */"
            text = text.replace(marker, marker + lines)
        copy.write_text(text, encoding="utf-8")
    return copy


def headers(source: Path, folders: list[str]) -> set[Path]:
    """The package's headers that a C file includes, directly or through another."""
    found: set[Path] = set()
    waiting = [source]
    while waiting:
        file = waiting.pop()
        for name in re.findall(r'#include "(.+)"', file.read_text(encoding="utf-8")):
            places = (Path(folder, name).resolve() for folder in [*folders, file.parent])
            new = {place for place in places if place.is_file()} - found
            found |= new
            waiting += new
    return found


class BuildKernels(build_ext):
    """Translates and compiles the kernels that have changed, and says how far it is."""

    def run(self) -> None:
        recipe = KEPT / "recipe"
        current = Path("setup.py").read_bytes()
        if not recipe.exists() or recipe.read_bytes() != current:
            shutil.rmtree(KEPT, ignore_errors=True)
            KEPT.mkdir(parents=True)
            recipe.write_bytes(current)
        if self.inplace:
            self.build_lib = str(KEPT / "lib")
        super().run()

    def build_extensions(self) -> None:
        for extension in self.extensions:
            self.translate(extension)
        self.stale = [extension for extension in self.extensions if self.is_stale(extension)]
        self.finished: list[Extension] = []
        super().build_extensions()

    def translate(self, extension: Extension) -> None:
        """Replace the extension's Cython source by C."""
        (translated,) = cythonize(
            [extension],
            build_dir=str(KEPT),
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            quiet=True,
        )
        source = Path(translated.sources[0])
        extension.sources = [str(source if extension.name == SHARED else lightened(source))]
        extension.depends = sorted(map(str, headers(source, extension.include_dirs)))

    def is_stale(self, extension: Extension) -> bool:
        """Whether the compiled module is missing, or older than a file that it was made from."""
        module = Path(self.get_ext_fullpath(extension.name))
        if self.force or not module.exists():
            return True
        changed = max(map(os.path.getmtime, extension.sources + extension.depends))
        return changed > module.stat().st_mtime

    def build_extension(self, extension: Extension) -> None:
        if extension not in self.stale:
            return
        super().build_extension(extension)
        self.finished.append(extension)
        print(f"Compiled {len(self.finished)} of {len(self.stale)}: {extension.name}", flush=True)


setup(
    packages=[*find_packages(include=["parsolve*"]), "parsolve.meshes"],
    package_dir={"parsolve.meshes": "meshes"},
    package_data={"": ["*.pyi", "py.typed", "builtin/*.toml", "*.msh", "*.geo"]},
    ext_modules=[
        Extension(SHARED, [], extra_compile_args=["-O2", "-g0"]),
        *map(kernel, sorted(Path("parsolve").rglob("*.pyx"))),
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"build_ext": {"parallel": os.cpu_count()}},
)

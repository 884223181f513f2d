"""Imports that are put off until they are needed, and then made as short as they can be."""

import gc
import importlib
import os
import sys
from types import ModuleType


def imported(name: str) -> ModuleType:
    """Import a module. The garbage collector is paused meanwhile, as it would search in vain."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.enable()


def imported_with_numpy(name: str) -> ModuleType:
    # Nothing here does linear algebra, whose threads would spin for as long as numpy takes to import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator holds on to much more memory in a process with several threads, and is no faster.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    return imported(name)


class WithoutPandas:
    """An import hook. Where pandas is installed, as for Dask, pyarrow would import it in vain."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("no command of sixfs uses pandas", name=name)

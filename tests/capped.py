"""Runs Python under a cap on memory and processor time, for input that tries to exhaust them."""

import os
import sys
import textwrap

from tests.programs import ROOT, run

PRELUDE = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, ({memory}, {memory}))
resource.setrlimit(resource.RLIMIT_CPU, ({seconds}, {seconds}))
from formats import FormatError
try:
{code}
except FormatError as error:
    print(f"{{type(error).__name__}}: {{error}}")
"""


def capped(code, *arguments, memory=1 << 30, seconds=10):
    """What `code` prints, or `Kind: message` for one of our errors. The arguments are in `sys.argv`."""
    script = PRELUDE.format(
        code=textwrap.indent(textwrap.dedent(code), "    "), memory=memory, seconds=seconds
    )
    # Thread pools and allocators reserve memory by the core, which would make the cap depend on the machine.
    lean = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    return (
        run(sys.executable, "-c", script, *arguments, cwd=ROOT, env=os.environ | lean).stdout.decode().strip()
    )

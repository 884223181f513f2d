"""An NTCF table as a folder that can be asked questions."""

from typing import Any

import pyarrow as pa

from formats import Source
from formats.ntcf import verification
from formats.ntcf.facts import table_facts
from formats.ntcf.store import Store
from formats.source import Progress
from sixfs.tree.content import Directory
from sixfs.tree.context import Context
from sixfs.tree.ntcf.folders import Root

# Arrow's own allocator holds on to about 80 MiB more in a process with several threads, and is no faster.
pa.set_memory_pool(pa.system_memory_pool())


def view(source: Source, context: Context) -> Directory:
    store = Store(source, context.cache)
    if store.recovery:
        context.warn(store.recovery)
    return Root(store)


def describe(source: Source, context: Context) -> dict[str, Any]:
    return table_facts(Store(source, context.cache))


def verify(source: Source, context: Context, progress: Progress) -> None:
    verification.verify(Store(source, context.cache), progress)

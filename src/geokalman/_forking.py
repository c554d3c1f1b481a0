"""polars waits for ever in a forked process if the parent has used it, since its threads are not inherited."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from geokalman.errors import GeokalmanError

_used = False  # polars has started its threads, in this process or before it was forked
_forked_after_use = False


def refuse_after_fork() -> None:
    """Call this before work that needs polars."""
    global _used
    if _forked_after_use:
        raise GeokalmanError(
            "This process was forked from one that has already read or written a table, and polars would hang in it. "
            "Start the processes with multiprocessing.get_context('spawn'), or use threads or run_batch."
        )
    _used = True


def _before_fork() -> None:
    """The program may have used polars itself. Linux shows that in the names of the threads."""
    global _used
    if not _used and "polars" in sys.modules:
        for thread in Path("/proc/self/task").glob("*/comm"):
            with suppress(OSError):
                _used = _used or thread.read_bytes().strip() == b"polars-0"


def _in_child() -> None:
    global _forked_after_use
    _forked_after_use = _used


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)

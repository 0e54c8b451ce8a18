"""Work on two batches at once, so that one's NumPy work overlaps the other's compiled solves."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from joblib import cpu_count

_THREADS = 2  # The interpreter's lock leaves little to gain from more.


def overlapped(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map `function` over `items`, on two threads unless a pool already shares out the cores."""
    pooled = threading.current_thread() is not threading.main_thread()
    if len(items) < 2 or pooled or os.environ.get("OMP_NUM_THREADS") == "1" or cpu_count() < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, items))

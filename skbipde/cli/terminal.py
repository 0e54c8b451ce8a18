"""What the user sees while a command works: progress, and none of TensorFlow's log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import Event, Thread


def load_solvers() -> None:
    """Import TensorFlow with standard error closed off. It logs before it reads its settings."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), 2)
            import_module("skbipde.layers")
            import_module("tensorflow").constant(0)
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextmanager
def progress(stage: str) -> Iterator[None]:
    """On a terminal, show the stage and its seconds on a line that is wiped afterwards."""
    if not sys.stderr.isatty():
        yield
        return
    done, start = Event(), time.monotonic()

    def show() -> None:
        while True:
            print(f"\r{stage}: {time.monotonic() - start:.0f} s", end="", file=screen, flush=True)
            if done.wait(0.5):
                print("\r" + " " * (len(stage) + 10), end="\r", file=screen, flush=True)
                return

    with open(os.dup(sys.stderr.fileno()), "w") as screen:
        thread = Thread(target=show, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

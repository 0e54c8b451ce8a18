"""Time contestants in turn, each in a process of its own."""

import contextlib
import io
import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

_LEAST = 0.25  # A round repeats quick work for this many seconds.
_entry = {}


class Contest(NamedTuple):
    """Each contestant, called, returns its work and a function that gives the result's error.

    Ratios are to the first. With one round, the work runs once, from cold. With more, it is warmed
    up, and rounds alternate between the contestants, so that a busy moment slows them alike.
    """

    title: str
    contestants: dict[str, Callable]
    rounds: int = 1
    #: Also report what NumPy allocates during the work. A mapped file inflates the process's peak.
    working: bool = False


class Extrapolated(NamedTuple):
    """The result of work that was only begun."""

    seconds: float


def process():
    """Return a pool of one fresh process."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def hold(contest):
    """Run a contest, and print its table."""
    with contextlib.ExitStack() as stack:
        pools = {name: stack.enter_context(process()) for name in contest.contestants}
        for name, contestant in contest.contestants.items():
            pools[name].submit(_enter, contestant, contest.rounds > 1).result()
        times = np.array(
            [
                [pool.submit(_round, contest.rounds > 1).result() for pool in pools.values()]
                for _ in range(contest.rounds)
            ]
        )
        print(
            f"\n{contest.title}\n  {'':34}{'seconds':>10}{'ratio':>10}{'error':>10}{'peak MB':>9}"
        )
        ratios = np.median(times / times[:, :1], axis=0)
        for (name, pool), seconds, ratio in zip(pools.items(), times.T, ratios, strict=True):
            error, peak, working = pool.submit(_verdict, contest.working).result()
            line = f"  {name:34}{np.median(seconds):10.3g}{ratio:10.4g}{error:10.1e}{peak:9.0f}"
            print(line + f"  ({working:.0f} working)" * contest.working, flush=True)


def _enter(contestant, warm):
    _entry["work"], _entry["judge"] = contestant()
    if warm:
        _entry["work"]()


def _round(repeat):
    start, count = time.perf_counter(), 0
    with contextlib.redirect_stdout(io.StringIO()):
        while not count or (repeat and time.perf_counter() - start < _LEAST):
            _entry["result"], count = _entry["work"](), count + 1
    if isinstance(_entry["result"], Extrapolated):
        return _entry["result"].seconds
    return (time.perf_counter() - start) / count


def _verdict(working):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    error = _entry["judge"](_entry["result"])
    if working:
        tracemalloc.start()
        _entry["work"]()
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return error, peak / unit, tracemalloc.get_traced_memory()[1] / 1e6

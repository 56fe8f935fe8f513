"""Measure one piece of work beside its peers: agreement first, then time and memory."""

import functools
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timed(NamedTuple):
    """The answer of a peer that times itself, such as one in another process."""

    answer: Any
    seconds: float


class UnavailableError(Exception):
    """A peer is not installed here. The message says what is missing."""


class Peer(NamedTuple):
    """Another way to do a case's work."""

    name: str
    run: Callable[[], Any]
    """Returns an array like the case's own answer, or `Timed`."""
    tolerance: float | None = 1e-6
    """The largest difference allowed, relative to the answer's size. None for a peer that fits another model."""
    scale: float = 1.0
    """A peer that does the first 1/scale of the work returns that part of the answer; its time is multiplied."""


class Case(NamedTuple):
    """A piece of work. Modules of `benchmarks.speed` map titles to functions that build one."""

    ours: Callable[[], Any]
    """Does the work and returns an array."""
    peers: Sequence[Peer] = ()
    flops: float = 0.0
    """The floating-point operations that the work cannot avoid."""
    bytes: float = 0.0
    """The bytes that it must read."""
    compared: tuple[str, ...] = ("warm",)
    """Which of our times, `"warm"` and `"first"`, the peers' are divided by."""


def timed(work: Callable[[], Any]) -> Timed:
    """One call, waited for."""
    start = time.perf_counter()
    answer = jax.block_until_ready(work())
    return answer if isinstance(answer, Timed) else Timed(answer, time.perf_counter() - start)


def best_time(work: Callable[[], Any], best: float = np.inf) -> float:
    """The best of 20 calls in half a second, or else of 5 in two seconds. A `best` so far of over 25 seconds stands."""
    times: list[float] = []
    while sum(times) < (2 if len(times) < 5 else 0.5) and len(times) < 20 and not 25 < best < np.inf:
        times.append(timed(work).seconds)
    return min([best, *times])


def peak_bytes() -> float:
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # On Linux, `getrusage` also counts the parent's peak.
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


@functools.cache
def machine_rates() -> tuple[float, float]:
    """Operations a second in a large float64 product, and bytes a second in reading a large array."""
    square, tall = np.ones((1500, 1500)), np.ones((400_000, 100))
    return 2 * 1500**3 / best_time(lambda: square @ square), tall.nbytes / best_time(lambda: tall @ tall[0])


def measure(case: Case) -> dict[str, Any]:
    """First-call time, peak memory, warm time, and each peer's time or the reason why it has none."""
    answer, first = timed(case.ours)
    answer, peak = np.asarray(answer), peak_bytes()
    started: list[tuple[Peer, float]] = []
    peers: dict[str, float | str] = {}
    for peer in case.peers:
        try:
            theirs, seconds = timed(peer.run)
        except UnavailableError as reason:
            peers[peer.name] = f"skipped: {reason}"
            continue
        if peer.tolerance is not None:
            ours = answer[: len(theirs)]
            np.testing.assert_allclose(
                ours, theirs, rtol=0, atol=peer.tolerance * np.abs(ours).max(), err_msg=peer.name
            )
        started.append((peer, seconds if seconds > 25 else np.inf))  # A shorter first call may be mostly loading.
    times = {"first": first, "warm": np.inf}
    for _ in range(3):  # In turns, so that a machine whose speed drifts treats all alike.
        time.sleep(0.2 * bool(started))  # The peers' BLAS threads spin for a moment after their last call.
        times["warm"] = best_time(case.ours, times["warm"])
        started = [(peer, best_time(peer.run, seconds)) for peer, seconds in started]
    peers |= {peer.name: peer.scale * seconds for peer, seconds in started}
    return times | {"peak": peak, "peers": peers, "work": case[2:4], "compared": case.compared}

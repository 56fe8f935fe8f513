"""Fit one panel from two processes, each of which holds only its own units.

Run without arguments, it starts both on this machine. On a cluster, start `work` once on each machine
and give the first machine's address as the coordinator.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxpanel import functional

PROCESSES, UNITS_EACH, PERIODS = 2, 60, 30


def load_units(process: int) -> tuple[np.ndarray, np.ndarray]:
    """One process's units. A real job would read its own file here."""
    factors = np.random.default_rng(0).normal(size=(PERIODS, 2)).cumsum(0) / 3
    rng = np.random.default_rng(1 + process)
    x = factors @ rng.normal(0.5, 1, (UNITS_EACH, 2, 2)) + rng.normal(size=(UNITS_EACH, PERIODS, 2))
    return x @ [1.0, -0.5] + rng.normal(1, 1, (UNITS_EACH, 2)) @ factors.T + rng.normal(size=x.shape[:2]), x


def estimates(y: jax.Array, x: jax.Array) -> dict[str, np.ndarray]:
    """The same calls serve one device and many."""
    fits = {name: getattr(functional, name)(y, x) for name in ("cce", "scce", "kss")}
    fits["sieve_cce"] = functional.sieve_cce(y, x, smooth=((0,),))
    return {name: np.append(np.asarray(fit.params), np.asarray(fit.cov)) for name, fit in fits.items()}


def work(coordinator: str, process: int) -> None:
    """One process's part. The coordinator has no authentication, so it listens only on the address given."""
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(coordinator, PROCESSES, process, coordinator_bind_address=coordinator)
    by_unit = NamedSharding(jax.make_mesh((jax.device_count(),), ("units",)), PartitionSpec("units"))
    together = estimates(*(jax.make_array_from_process_local_data(by_unit, part) for part in load_units(process)))
    jax.distributed.shutdown()
    if process == 0:  # Only to check the answer: the whole panel in one process.
        alone = estimates(*map(np.concatenate, zip(*map(load_units, range(PROCESSES)), strict=True)))
        for name, values in together.items():
            print(f"{name}: largest difference {np.abs(values - alone[name]).max():.1e}")


if __name__ == "__main__" and len(sys.argv) > 1:
    work(sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, address, str(number)]) for number in range(PROCESSES)]
    try:
        sys.exit(any([worker.wait(timeout=240) for worker in workers]))  # noqa: C419
    finally:
        for worker in workers:
            worker.kill()

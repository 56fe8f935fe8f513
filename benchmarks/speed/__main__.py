"""Run each case in a process of its own, so that its first call and its peak memory are its own."""

import argparse
import compileall
import json
import os
import platform
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jaxpanel
from benchmarks.harness import machine_rates, measure, timed
from benchmarks.study import Table, modules, write_block

HEADER = ("work", "first call", "warm", "peak memory", "limit", "peer, its time, and that time over ours")


def _seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1000 * value:.3g} ms"


def _in_new_process(name: str, title: str, *flags: str) -> Any:
    command = [sys.executable, "-m", "benchmarks.speed", name, "--case", title, *flags]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def _row(name: str, title: str) -> list[str]:
    result = _in_new_process(name, title)
    if "first" in result["compared"]:  # The best of three, like the times that it is compared with.
        result["first"] = min(result["first"], *(_in_new_process(name, title, "--first") for _ in range(2)))
    limit = max(amount / rate for amount, rate in zip(result["work"], machine_rates(), strict=True))

    def ratios(time: float) -> str:
        return ", ".join(
            f"**{time / result[key]:,.{1 + (time < result[key])}f}**" + " (first call)" * (key == "first")
            for key in result["compared"]
        )

    peers = [
        f"{peer}: {time}" if isinstance(time, str) else f"{peer}: {_seconds(time)}, {ratios(time)}"
        for peer, time in result["peers"].items()
    ]
    times = [_seconds(result[key]) for key in ("first", "warm")]
    row = [title, *times, f"{result['peak'] / 1e9:.2f} GB", _seconds(limit) if limit else "", "; ".join(peers)]
    print(*row, sep=" | ", file=sys.stderr)
    return row


def main() -> None:
    """Print a table for each module."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the modules to run; all by default")
    parser.add_argument("-k", default="", metavar="TEXT", help="only the cases whose title holds this text")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the tables in this Markdown page")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    parser.add_argument("--first", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.case:  # As pip does when it installs a package, and does not for a checkout.
        compileall.compile_dir(Path(jaxpanel.__file__).parent, quiet=1)
    for name, module in modules("benchmarks.speed", options.names):
        if options.case:
            warnings.simplefilter("ignore", jaxpanel.PanelWarning)
            case = module.CASES[options.case]()
            print(json.dumps(timed(case.ours).seconds if options.first else measure(case)))
            return
        rows = [_row(name, title) for title in module.CASES if options.k in title]
        table = Table(module.TITLE, HEADER, rows, getattr(module, "NOTE", ""))
        if rows:
            print(table.markdown(), end="\n\n", flush=True)
        if options.write:
            write_block(options.write, name, [table])
    flops, bandwidth = machine_rates()
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "pandas"))
    row = [
        f"{os.cpu_count()} cores, {platform.machine()}",
        f"{flops / 1e9:.0f} GFLOPS",
        f"{bandwidth / 1e9:.0f} GB/s",
        versions,
    ]
    table = Table("The machine", ("processor", "matrix product", "memory", "software"), [row])
    print(table.markdown())
    if options.write:
        write_block(options.write, "machine", [table])


main()

"""Run each case in a process of its own, so that its first call and its peak memory are its own."""

import argparse
import json
import os
import platform
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import machine_rates, measure
from benchmarks.study import Table, modules, write_block
from jaxpanel import PanelWarning

HEADER = ("work", "first call", "warm", "peak memory", "limit", "peer, its time, and that time over ours")


def _seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1000 * value:.3g} ms"


def _row(name: str, title: str) -> list[str]:
    command = [sys.executable, "-m", "benchmarks.speed", name, "--case", title]
    result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])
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
    options = parser.parse_args()
    for name, module in modules("benchmarks.speed", options.names):
        if options.case:
            warnings.simplefilter("ignore", PanelWarning)
            print(json.dumps(measure(module.CASES[options.case]())))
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

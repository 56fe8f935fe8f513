"""Find the studies in a folder, run them, and print their tables or write them into a docs page."""

import argparse
import importlib
import pkgutil
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jax

from jaxpanel.data import _compile


class Table(NamedTuple):
    """A table of formatted cells. `note` gives the method and explains any cell that misses."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def markdown(self) -> str:
        """The table under its own heading."""
        lines = ["| " + " | ".join(map(str, row)) + " |" for row in (self.header, *self.rows)]
        lines.insert(1, "|" + "---|" * len(self.header))
        return "\n\n".join(part for part in (f"### {self.title}", "\n".join(lines), self.note) if part)


def modules(package: str, names: Sequence[str] = ()) -> Iterator[tuple[str, ModuleType]]:
    """The named modules of a package, or all of its public ones."""
    found = pkgutil.iter_modules(importlib.import_module(package).__path__)
    for name in names or [module.name for module in found if not module.name.startswith("_")]:
        yield name, importlib.import_module(f"{package}.{name}")


def write_block(page: Path, name: str, tables: Iterable[Table]) -> None:
    """Replace what stands between the page's two comments for `name`, or add it at the end."""
    block = "\n\n".join([f"<!-- {name} -->", *(table.markdown() for table in tables), f"<!-- end {name} -->"])
    text = page.read_text() if page.exists() else ""
    text, found = re.subn(f"<!-- {name} -->.*<!-- end {name} -->", lambda _: block, text, flags=re.DOTALL)
    page.write_text(text if found else f"{text}\n{block}\n")


def main(package: str) -> None:
    """Run each module's `tables(quick)`, in 64-bit mode."""
    parser = argparse.ArgumentParser(description=importlib.import_module(package).__doc__)
    parser.add_argument("names", nargs="*", help="the studies to run; all by default")
    parser.add_argument("--quick", action="store_true", help="few samples, for a first look")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the tables in this Markdown page")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    _compile._QUICK.clear()  # Each program runs hundreds of times here, so even a small one is optimised.
    for name, module in modules(package, options.names):
        tables = []
        for table in module.tables(options.quick):
            print(table.markdown(), end="\n\n", flush=True)
            tables.append(table)
        if options.write:
            write_block(options.write, name, tables)

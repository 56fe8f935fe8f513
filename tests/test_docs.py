"""The examples in the README, the manual and the docstrings run as written."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import jaxpanel as jp

ROOT = Path(__file__).parent.parent
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
MODULES = [importlib.import_module(module.name) for module in pkgutil.walk_packages(jp.__path__, "jaxpanel.")]

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.PanelWarning")


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.manual] * (page.parent != ROOT)) for page in PAGES]
)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys, plt, as_a_user):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```output\n(.*?)```)?", page.read_text(), re.DOTALL):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize(
    "module", [m for m in MODULES if ">>>" in Path(m.__file__).read_text()], ids=lambda m: m.__name__
)
def test_docstring_examples(module):
    outcome = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted and not outcome.failed

"""A table of text with facts above and notes below, written in each format. Text always stays text."""

import html
import re
import textwrap
import unicodedata
from dataclasses import dataclass

import pandas as pd

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # Braces stop a leading [ or * from being read as an argument of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBERS = re.compile(r"[\[(]?(?:-?\d[\d,]*\.?\d*(?:e[-+]\d+)?(?:, )?)+[\])]?(?P<stars>\*{0,3})")
# What pdflatex cannot typeset as text.
_SYMBOLS = {
    **{
        unicodedata.lookup(f"GREEK {size} LETTER {name.replace('ambda', 'amda')}"): f"$\\{name}$"
        for size, names in {
            "SMALL": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
            "upsilon phi chi psi omega",
            "CAPITAL": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
        }.items()
        for name in names.split()
    },
    "\N{MINUS SIGN}": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _latex(text: str) -> str:
    if found := _NUMBERS.fullmatch(text):
        stars = found["stars"]
        digits = re.sub(r"e([-+]\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", text.removesuffix(stars))
        # The stars take no width, so that the digits of a column line up.
        return "$" + re.sub(r",(?=\d)", "{,}", digits) + "$" + rf"\rlap{{$^{{{stars}}}$}}" * bool(stars)
    characters = unicodedata.normalize("NFC", _one_line(text))
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c) or _SYMBOLS.get(c, c) for c in characters))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", html.escape(_one_line(text), quote=False))


def _paragraph(text: str) -> str:
    """Markdown for text that starts a line, where "1." or "-" would open a list."""
    return re.sub(r"^(\d*)([-+.)])", r"\1\\\2", _markdown(text))


def number(value: float, digits: int = 4) -> str:
    """A number with `digits` decimals, or in exponent form where those would hide it."""
    if value != value:
        return ""
    # Fixed decimals must show at least one digit, and two where more than three are asked for.
    smallest = 10.0 ** -max(digits - 1, min(digits, 3))
    fixed = value == 0 or smallest <= abs(value) < 1e7
    return f"{value + 0:.{digits}f}" if fixed else f"{value:.{max(digits - 1, 1)}e}"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A table that prints as text, shows as HTML in a notebook, and converts to other formats."""

    title: str
    _facts: tuple[tuple[str, str], ...]
    _header: tuple[str, ...]
    _rows: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]
    _frame: pd.DataFrame
    _rules: tuple[int, ...] = ()
    """The rows that have a line above them."""

    def __str__(self) -> str:
        grid = [[_one_line(cell) for cell in row] for row in (self._header, *self._rows)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        body = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in grid]
        label = max((len(name) for name, _ in self._facts), default=0)
        facts = [f"{name.ljust(label)}  {_one_line(value)}" for name, value in self._facts]
        width = max(sum(widths) + 2 * len(widths) - 2, len(self.title), *(min(len(line), 100) for line in facts))
        lines = [self.title] if self.title else []
        lines += ["=" * width, *facts]
        if self._rows:
            lines += ["-" * width] * bool(facts) + [body[0]]
            for place, line in enumerate(body[1:]):
                lines += ["-" * width] * (place in (0, *self._rules)) + [line]
        lines.append("=" * width)
        lines += [
            textwrap.fill(note, max(width, 78), initial_indent="- ", subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join(lines)

    __repr__ = __str__

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers, unrounded."""
        return self._frame.copy()

    def to_html(self) -> str:
        """The table as an HTML fragment."""

        def row(cells: tuple[str, ...], tag: str, ruled: bool = False, align: str = "right") -> str:
            first = f'<th style="text-align:left">{html.escape(cells[0])}</th>'
            rest = "".join(f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>' for cell in cells[1:])
            return ('<tr style="border-top:1px solid">' if ruled else "<tr>") + first + rest + "</tr>"

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"] if self.title else []
        if self._facts:
            parts += ["<table>", *(row(fact, "td", align="left") for fact in self._facts), "</table>"]
        if self._rows:
            body = (row(cells, "td", place in self._rules) for place, cells in enumerate(self._rows))
            parts += ["<table>", f"<thead>{row(self._header, 'th')}</thead>", "<tbody>", *body, "</tbody>", "</table>"]
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        # The classes stop notebooks from typesetting what stands between two dollar signs.
        return "\n".join(['<div class="jaxpanel tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_markdown(self) -> str:
        """The table in GitHub's Markdown."""
        blocks = [f"**{_markdown(self.title)}**"] if self.title else []
        if self._facts:
            blocks.append("\n".join(f"- {_markdown(name)}: {_markdown(value)}" for name, value in self._facts))
        if self._rows:
            lines = ["| " + " | ".join(map(_markdown, row)) + " |" for row in (self._header, *self._rows)]
            lines.insert(1, "|:--|" + "--:|" * (len(self._header) - 1))
            blocks.append("\n".join(lines))
        return "\n\n".join([*blocks, *map(_paragraph, self.notes)]) + "\n"

    def to_latex(self) -> str:
        """The table as a LaTeX `tabular*` as wide as the line. It needs the booktabs package."""
        columns = len(self._header)

        def wide(text: str) -> str:
            # Without a width of its own, the text leaves the columns evenly spread.
            return rf"\rlap{{\parbox[t]{{\linewidth}}{{\raggedright\strut {text}\strut}}}} \\"

        def cell(column: int, text: str) -> str:
            if len(text) <= (16 if column else 22) or " " not in text or text.startswith("["):
                return _latex(text)
            box = r"{6.5em}{\raggedleft" if column else r"{9.5em}{\raggedright"  # Long names wrap, so that it fits.
            return rf"\parbox[t]{box}\strut {_latex(text)}\strut}}"

        above = [wide(rf"\textbf{{{_latex(self.title)}}}")] * bool(self.title)
        above += [wide(_latex(f"{name}: {value}")) for name, value in self._facts]
        layout = rf"@{{\extracolsep{{\fill}}}}l{'r' * (columns - 1)}@{{\hspace{{1.5em}}}}"
        lines = [rf"\noindent\begin{{tabular*}}{{\linewidth}}{{{layout}}}", r"\toprule", *above]
        for place, row in enumerate((self._header, *self._rows) if self._rows else (), -1):
            ruled = place in (0, *self._rules) or (place < 0 and bool(above))
            lines += [r"\midrule"] * ruled + [" & ".join(map(cell, range(columns), row)) + r" \\"]
        lines += [r"\bottomrule", *(wide(rf"\footnotesize {_latex(note)}") for note in self.notes), r"\end{tabular*}"]
        return "\n".join(lines) + "\n"


def estimates_summary(
    title: str, facts: list[tuple[str, str]], frame: pd.DataFrame, headings: dict[str, str], notes: tuple[str, ...]
) -> Summary:
    """The summary of a frame with one row for each estimate. `headings` names the columns to show."""
    forms = {"statistic": "{:.2f}".format, "pvalue": "{:.4f}".format}
    rows = tuple(
        (str(name), *(forms.get(column, number)(row[column]) for column in headings)) for name, row in frame.iterrows()
    )
    return Summary(title, tuple(facts), ("", *headings.values()), rows, notes, frame)


def interval_headings(level: float) -> dict[str, str]:
    """Headings for the two ends of an interval."""
    return {"lower": f"[{50 * (1 - level):g}%", "upper": f"{50 * (1 + level):g}%]"}

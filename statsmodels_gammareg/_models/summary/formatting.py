"""Summary tables, with the mean and the shape in separate blocks."""

from __future__ import annotations

import copy
import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

Escaping = TypeVar("Escaping", "Summary", "Summary2")
# The headings of the blocks that are not coefficients.
SMOOTH_TERMS, RANDOM_EFFECTS = "Smooth terms", "Random effects"
VARIANCE_POWER = "Variance power"
_WIDTH = 78  # that of statsmodels' summaries
# statsmodels escapes the first group in the text cells of a table, and the second nowhere.
_LATEX_HANDLED = {c: "\\" + c for c in "#$%&_"} | {">": "$>$", "|": "$|$"}
_LATEX_OTHER = {"{": r"\{", "}": r"\}", "<": r"\textless{}", "\\": r"\textbackslash{}"}
_LATEX_OTHER |= {"^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "[": "{[}", "]": "{]}"}


def _latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX_HANDLED | _LATEX_OTHER))


def _csv_cell(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    text = text.strip()
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?%?|inf)", text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not is_number else text


@dataclass
class Report:
    """What a summary shows: facts in two columns, tables of text by heading, and notes."""

    title: str
    left: list[tuple[str, str]]
    right: list[tuple[str, str]]
    blocks: dict[str, pd.DataFrame]
    notes: list[str]

    def facts(self) -> list[list[str]]:
        length = max(len(self.left), len(self.right))
        left, right = (side + [("", "")] * (length - len(side)) for side in (self.left, self.right))
        return [[*first, *second] for first, second in zip(left, right, strict=True)]

    def tables(self) -> list[SimpleTable]:
        grids = [
            [[heading, *table.columns], *([name, *row] for name, *row in table.itertuples())]
            for heading, table in self.blocks.items()
        ]
        stub = max((len(row[0]) for grid in grids for row in grid), default=0)
        cell = max([9, *(len(text) + 1 for grid in grids for row in grid for text in row[1:])])
        facts = [[a, b, "  " + c, d] for a, b, c, d in self.facts()]
        widths = [max(len(row[j]) for row in facts) for j in range(4)]
        total = max(_WIDTH, sum(widths) + 3, *(stub + (cell + 1) * (len(g[0]) - 1) for g in grids))
        spare = total - 3 - sum(widths)
        widths[1], widths[3] = widths[1] + spare // 2, widths[3] + spare - spare // 2
        tables = [SimpleTable(facts, title=self.title, txt_fmt=_style(widths, "lrlr"))]
        for header, *rows in grids:
            count = len(header) - 1
            first = total - (cell + 1) * count
            header[0] = header[0].ljust(first)
            style = _style([first] + [cell] * count, "l" + "r" * count)
            tables.append(SimpleTable(rows, headers=header, txt_fmt=style))
        return tables


def _style(widths: list[int], aligns: str) -> dict[str, object]:
    rules = {"table_dec_above": "=", "table_dec_below": "=", "header_dec_below": "-"}
    return {"colwidths": widths, "data_aligns": aligns, "header_align": "r", "colsep": " ", **rules}


class Summary(summary.Summary):
    """statsmodels' summary, with users' text escaped in HTML and LaTeX."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.tables = report.tables()
        if report.notes:
            self.add_extra_txt([textwrap.fill(note, _WIDTH) for note in report.notes])

    def as_csv(self) -> str:
        file = io.StringIO()
        writer = csv.writer(file, lineterminator="\n")
        for table in self.tables:
            if table.title:
                writer.writerow([_csv_cell(table.title)])
            writer.writerows([_csv_cell(str(cell.data)) for cell in row] for row in table)
        writer.writerows([_csv_cell(line)] for line in (self.extra_txt or "").splitlines())
        return file.getvalue()

    def _escaped(self, escape: Callable[[str], str]) -> Summary:
        clone = copy.copy(self)
        clone.tables = copy.deepcopy(self.tables)
        clone.extra_txt = self.extra_txt and escape(self.extra_txt)
        for table in clone.tables:
            table.title = table.title and escape(table.title)
            for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
                cell.data = escape(cell.data)
        return clone

    def as_html(self) -> str:
        return summary.Summary.as_html(self._escaped(html.escape))

    def as_latex(self) -> str:
        clone = self._escaped(_latex)
        tables = [table.as_latex_tabular(replacements={}) for table in clone.tables]
        return "\n\n".join([*tables, (clone.extra_txt or "").replace("\n", " \\newline\n")])


class Summary2(summary2.Summary):
    """statsmodels' summary2, with users' text escaped in HTML and LaTeX."""

    def __init__(self, report: Report, coefficients: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self.add_title(report.title)
        self.add_df(pd.DataFrame(report.facts()), index=False, header=False, align="l")
        self.add_df(coefficients, float_format=float_format)
        for heading, table in report.blocks.items():
            if heading in (VARIANCE_POWER, SMOOTH_TERMS, RANDOM_EFFECTS):
                self.add_df(table.rename_axis(heading))
        for note in report.notes:
            self.add_text(note)

    def _escaped(self, in_table: Callable[[str], str], outside: Callable[[str], str]) -> Summary2:
        def text(value: object) -> object:
            return in_table(value) if isinstance(value, str) else value

        clone = copy.copy(self)
        clone.title, clone.extra_txt = outside(self.title), list(map(outside, self.extra_txt))
        cells = (table.apply(lambda column: column.map(text)) for table in self.tables)
        clone.tables = [table.rename(index=text, columns=text) for table in cells]
        return clone

    def as_html(self) -> str:
        return summary2.Summary.as_html(self._escaped(html.escape, html.escape))

    def as_latex(self, label: str = "") -> str:
        clone = self._escaped(lambda text: text.translate(str.maketrans(_LATEX_OTHER)), _latex)
        return summary2.Summary.as_latex(clone, label)


def number(value: float) -> str:
    """Four decimals, or four significant digits where decimals would hide the value."""
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(value) < 1e4 else f"{value:.4g}"


# For an estimate, its standard error, statistic, p-value and limits.
TEST_FORMATS = (number, number, "{:.3f}".format, "{:.3f}".format, number, number)


def limit_names(alpha: float) -> list[str]:
    """statsmodels' headings for the limits of an interval."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def as_text(table: pd.DataFrame, formats: Sequence[Callable[[float], str]]) -> pd.DataFrame:
    """Format each column of a table."""
    pairs = zip(table.columns, formats, strict=True)
    return pd.DataFrame({name: [form(v) for v in table[name]] for name, form in pairs}, table.index)


def escaping(kind: type[Escaping], plain: summary.Summary | summary2.Summary) -> Escaping:
    """One of statsmodels' own summaries as ours, which escapes users' text."""
    made = copy.copy(plain)
    made.__class__ = kind
    return made

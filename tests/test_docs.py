"""The examples in the README, the docs and the notebooks run, and their prose and links hold."""

import ast
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import statsmodels_gammareg as gr
from statsmodels_gammareg._models.results.likelihood import LikelihoodResults
from statsmodels_gammareg._models.results.posterior import GammaMeanShapePosterior
from statsmodels_gammareg._models.results.regularized import GammaRegularizedResults

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/api/*.md")])
NOTEBOOKS = sorted([*ROOT.glob("docs/*.ipynb"), *ROOT.glob("notebooks/*.ipynb")])


def each(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.name)


def cells(notebook):
    return json.loads(notebook.read_text(encoding="utf-8"))["cells"]


def text_of(path):
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    return "\n".join("".join(c["source"]) for c in cells(path) if c["cell_type"] == "markdown")


def examples(page):
    return re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)


def check_fits(names):
    fits = [value for value in names.values() if hasattr(value, "converged")]
    assert fits
    assert all(fit.converged for fit in fits)


def run_cell(source, names):
    """Run code, and print the value of its last line as a notebook would."""
    tree = ast.parse(source)
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(tree, "cell", "exec"), names)
    value = eval(ast.unparse(last), names)
    print(value.to_string() if isinstance(value, pd.DataFrame) else value)


def misquoted(prose, output):
    """The decimals in the prose that are no rounding of one in the output, but for the sign."""
    printed = [float(number) for number in re.findall(r"\d+\.\d+", output)]
    return [
        quoted
        for quoted, decimals in re.findall(r"(\d+\.(\d+))", prose)
        if not any(abs(float(quoted) - value) < 0.51 / 10 ** len(decimals) for value in printed)
    ]


def check_prose(notebook, output_of):
    """After a cell, prose quotes the last two outputs."""
    outputs = []
    for cell in cells(notebook):
        if cell["cell_type"] == "code":
            outputs.append(output_of(cell))
        elif outputs:
            assert misquoted("".join(cell["source"]), "\n".join(outputs[-2:])) == []


def test_a_misquoted_number_is_found():
    assert misquoted("It is 0.68, or 0.7, and not 0.69.", "coef -0.6831") == ["0.69"]


@pytest.mark.slow
@pytest.mark.version_dependent
@each(filter(examples, PAGES))
def test_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(path):
        exec(compile(code, path.name, "exec"), names)
    check_fits(names)


@pytest.mark.slow
@pytest.mark.version_dependent
@each(NOTEBOOKS)
def test_notebooks_print_what_their_prose_says(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}

    def output_of(cell):
        run_cell("".join(cell["source"]), names)
        return capsys.readouterr().out

    check_prose(path, output_of)
    check_fits(names)


@each(NOTEBOOKS)
def test_stored_outputs_are_what_the_prose_says(path):
    def output_of(cell):
        return "".join("".join(o.get("text") or o["data"]["text/plain"]) for o in cell["outputs"])

    check_prose(path, output_of)


@each(PAGES + NOTEBOOKS)
def test_links_exist(path):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", text_of(path))
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.parametrize(
    "kind", [LikelihoodResults, GammaMeanShapePosterior, GammaRegularizedResults]
)
def test_the_reference_lists_each_method_of_the_results_once(kind):
    own = [vars(base) for base in kind.__mro__ if base.__module__.startswith(gr.__name__)]
    # One is a constant, and the other only raises an error.
    public = {name for names in own for name in names if name[0] != "_"} - {"scale", "get_nlfun"}
    listed = re.findall(
        r"^ {6}(\w+)$", text_of(ROOT / f"docs/api/{kind.__name__}.md"), re.MULTILINE
    )
    assert sorted(listed) == sorted(public)


def test_the_changelog_begins_with_this_version():
    assert re.search(r"^## (.*)", text_of(ROOT / "CHANGELOG.md"), re.MULTILINE)[1] == gr.__version__

"""Sphinx settings. Every example is run when the site is built."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from statsmodels_gammareg import __version__

project, release = "statsmodels_gammareg", __version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build"]
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_generate = False  # The tables link to the descriptions on their own page.
default_role = "literal"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path, html_css_files = ["_static"], ["outputs.css"]
html_math_renderer = "mathml"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout = "force", 600
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
# Progress bars go there. Warnings are not lost: tests/test_docs.py fails on any.
nb_output_stderr = "remove"

HERE = Path(__file__).parent
FRONT_MATTER = "---\nfile_format: mystnb\nkernelspec: {name: python3}\n---\n"


def copy_notebooks(app: Sphinx) -> None:
    """Sphinx reads nothing from outside this folder."""
    shutil.rmtree(HERE / "notebooks", ignore_errors=True)
    (HERE / "notebooks").mkdir()
    for notebook in (HERE.parent / "notebooks").glob("*.ipynb"):
        shutil.copy(notebook, HERE / "notebooks")


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Pages are plain Markdown, to be read in the repository too. Here their examples are cells."""
    text = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")
    if "\n```python\n" in text:
        text = FRONT_MATTER + text.replace("\n```python\n", "\n```{code-cell}\n")
    source[0] = text


def write_math(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs neither a script nor a network."""
    is_block = isinstance(node, nodes.math_block)
    # Without a font for mathematics, a prime as a superscript is too small to see.
    tex = node.astext().replace("''", "″").replace("'", "′")
    math = convert(tex, display="block" if is_block else "inline")
    # Browsers would set "a log a" without spaces.
    math = math.replace("<mi>log</mi>", '<mo lspace="0.17em" rspace="0.17em">log</mo>')
    writer.body.append(f'<div class="formula">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", prepare_page)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))

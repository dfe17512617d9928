"""Sphinx's settings for the documentation site, which `make docs` builds into build/docs."""

import os
import re
from importlib import metadata
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sphinx import addnodes
from sphinx.domains.python import PythonDomain
from sphinx.util.typing import stringify_annotation

project = html_title = "gbflow"
author = "The gbflow developers"
copyright = "2026, The gbflow developers"
release = metadata.version("gbflow")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "sphinx_book_theme"
highlight_language = "none"  # an indented block is a formula, not Python

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

autodoc_default_options = {"members": True}
autodoc_member_order = "groupwise"
napoleon_use_ivar = True  # or a dataclass's fields would be described twice
default_role = "code"  # docstrings put code in single backticks, as Markdown does
add_module_names = False
maximum_signature_line_length = 90

# Python expands an alias such as `Floats` before autodoc sees it, into a line of NumPy's private names.
SHORT_TYPES = {stringify_annotation(ArrayLike, "smart"): "ArrayLike"} | {
    stringify_annotation(NDArray[dtype], "smart"): f"NDArray[{dtype.__name__}]"
    for dtype in (np.float64, np.float32, np.complex128, np.int64, np.uint64, np.bool_)
}
PRIVATE_ARGUMENT = re.compile(r", _\w+: .*? = [^,)]+")


def shorten(signature):
    """Return a signature with NumPy's types under their usual names, and without private arguments."""
    for expanded, short in SHORT_TYPES.items():
        signature = signature.replace(expanded, short).replace(expanded.replace("~", ""), short)
    # Sphinx cannot parse the `<factory>` that stands for the default of a dataclass's field.
    return PRIVATE_ARGUMENT.sub("", signature).replace("<factory>", "...")


def with_short_signatures(directive):
    """Return a subclass of one of Sphinx's Python directives that shortens what it shows."""

    class Shortened(directive):
        def run(self):
            self.arguments[0] = shorten(self.arguments[0])
            if "type" in self.options:
                self.options["type"] = shorten(self.options["type"])
            return super().run()

    return Shortened


def drop_attribute_types(app, kind, name, member, options, lines):
    """Remove the expanded types that napoleon adds to `Attributes:`, which the signature already shows."""
    lines[:] = [line for line in lines if not line.startswith(":vartype ")]


def offer_outside_pages_as_files(app, doctree):
    """Turn a link to a Markdown file outside docs/, such as a model card, into a download."""
    for link in list(doctree.findall(addnodes.pending_xref)):
        page = Path(link["reftarget"] + ".md")
        if link.get("refdomain") == "doc" and page.is_absolute() and page.is_file():
            target = "/" + os.path.relpath(page, app.srcdir)
            link.replace_self(addnodes.download_reference("", "", *link.children, reftarget=target))


def setup(app):
    for name in ("function", "class", "method", "property", "attribute"):
        directive = with_short_signatures(PythonDomain.directives[name])
        app.add_directive_to_domain("py", name, directive, override=True)
    app.connect("autodoc-process-docstring", drop_attribute_types, priority=600)  # after napoleon
    app.connect("doctree-read", offer_outside_pages_as_files, priority=400)  # before downloads are collected

"""Sphinx's settings, for `make site`. The pages stay plain Markdown, and read the same in git."""

import inspect
import re

import jaxmc

project, release = "jaxmc", jaxmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md"]
html_theme, html_title = "furo", f"jaxmc {release}"
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, int, tuple"}
napoleon_use_ivar = True


def modules(module=jaxmc):
    yield module
    for name in sorted(module.__all__):
        if inspect.ismodule(value := getattr(module, name)):
            yield from modules(value)


def section(module):
    """The whole docstring of each public name."""
    lines = [f"## {module.__name__}", "", "```{eval-rst}", f".. currentmodule:: {module.__name__}"]
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(module, name)
        if inspect.isclass(value):
            lines += ["", f".. autoclass:: {name}"]
        elif inspect.isfunction(value):
            lines += ["", f".. autofunction:: {name}"]
        elif not inspect.ismodule(value):
            lines += ["", f".. data:: {name}", "", f"   {inspect.getdoc(value).splitlines()[0]}"]
    return "\n".join([*lines, "```", ""])


def rewrite(_, page, source):
    if page == root_doc:  # its table of pages gives the menu
        pages = re.findall(r"^\| \[(.+?)\]\((\S+)\.md\)", source[0], re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n{entries}```\n"
    elif page == "docs/reference":
        source[0] = "\n".join(["# API reference\n", *map(section, modules())])


def escape_bars(*arguments):
    """In reStructuredText |f| is a substitution."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(?<![\w|])\|(?=\w)", r"\\|", x) for x in lines]


def setup(app):
    app.connect("source-read", rewrite)
    app.connect("autodoc-process-docstring", escape_bars)

"""Writes `docs/reference.md` from the public names. A test fails if that page is out of date."""

import inspect
import re
from pathlib import Path

import jaxmc

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# API reference

Every public name, with its signature and the first lines of its docstring. `help(name)` has the
rest: shapes, an example and the method's source. `python docs/write_reference.py` writes this page.
"""


def signature(value):
    full = inspect.signature(value)
    parameters = [
        p.replace(annotation=p.empty) for p in full.parameters.values() if p.name[0] != "_"
    ]
    return full.replace(parameters=parameters, return_annotation=full.empty)


def entry(name, value):
    if not callable(value):
        return f"- `{name}`"
    takes_arguments = not isinstance(value, type)
    if isinstance(value, type) and not issubclass(value, Exception | int):
        takes_arguments = inspect.isfunction(value.__init__) and not hasattr(value, "ok")
    summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split())
    return f"- `{name}{signature(value) if takes_arguments else ''}`: {summary}"


def section(module):
    members = {name: getattr(module, name) for name in sorted(module.__all__)}
    lines = [entry(name, x) for name, x in members.items() if not inspect.ismodule(x)]
    text = "\n".join([f"\n## {module.__name__}\n", *lines, ""])
    return text + "".join(section(x) for x in members.values() if inspect.ismodule(x))


def reference():
    return HEAD + re.sub(r"<function .*? at 0x\w+>", "...", section(jaxmc))


if __name__ == "__main__":
    PAGE.write_text(reference())

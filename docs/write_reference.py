"""Writes `docs/reference.md` from the public names. A test fails if that page is out of date."""

import inspect
import re
from pathlib import Path

import jaxmc

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# API reference

Every public name, with its signature and the first lines of its docstring. `help(name)` and the
site (`make site`) have the rest: shapes, an example and the method's source.
`python docs/write_reference.py` writes this page.
"""


def signature(value, skip=0):
    full = inspect.signature(value)
    parameters = [p.replace(annotation=p.empty) for p in full.parameters.values()][skip:]
    return full.replace(parameters=parameters, return_annotation=full.empty)


def members(cls):
    """The public fields, properties and methods that the library gives a class."""
    if cls is jaxmc.mcmc.ChainState:  # opaque
        return []
    found = {}
    for base in reversed([x for x in cls.__mro__ if x.__module__.startswith("jaxmc")]):
        found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    if issubclass(cls, jaxmc.mcmc.Kernel) and cls is not jaxmc.mcmc.Kernel:
        return []  # those of `Kernel`
    return [
        name + str(signature(x, skip=1)) if getattr(x, "__name__", "") == name else name
        for name, x in sorted(found.items())
        if name[0] != "_"
    ]


def entry(name, value):
    if not callable(value):
        return f"- `{name}`: {inspect.getdoc(value).splitlines()[0]}"
    is_class = isinstance(value, type)
    is_result = value is jaxmc.Status or "status" in getattr(value, "__dataclass_fields__", ())
    takes_arguments = not is_class or (inspect.isfunction(value.__init__) and not is_result)
    summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split())
    line = f"- `{name}{signature(value) if takes_arguments else ''}`: {summary}"
    listed = ", ".join(f"`{member}`" for member in members(value)) if is_class else ""
    return f"{line}\n  It has {listed}." if listed else line


def section(module):
    named = {name: getattr(module, name) for name in sorted(module.__all__)}
    lines = [entry(name, x) for name, x in named.items() if not inspect.ismodule(x)]
    text = "\n".join([f"\n## {module.__name__}\n", *lines, ""])
    return text + "".join(section(x) for x in named.values() if inspect.ismodule(x))


def reference():
    return HEAD + re.sub(r"<function .*? at 0x\w+>", "...", section(jaxmc))


if __name__ == "__main__":
    PAGE.write_text(reference())

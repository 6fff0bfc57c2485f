"""Runs the Python blocks of a page in order, as a reader would paste them."""

import re
import sys
from pathlib import Path


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(page):
    """Returns the names that the code defined."""
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    return names


if __name__ == "__main__":
    run(Path(sys.argv[1]))

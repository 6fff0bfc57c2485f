"""Runs the parts in turn, and prints each row as it comes."""

import argparse
import collections
import sys
import time

from benchmarks.checklist import runner
from benchmarks.checklist.findings import FAIL, PASS, SKIPPED, SLOW
from benchmarks.checklist.parts import PARTS
from benchmarks.timing import print_row


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.checklist")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="take the smallest sizes")
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--limit", type=float, default=450, help="seconds for each part")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part named {', '.join(unknown)}; choose from {', '.join(PARTS)}")

    platform, device = runner.find_device()
    size = "quick" if options.quick else "cpu" if platform == "cpu" else "full"
    counts, failed = collections.Counter(), []
    for part in options.parts or PARTS:
        print(f"## {part}: {device}, {size} sizes\n")
        print_row(["check", "verdict", "found", "s"])
        print_row(["---"] * 4)
        start = time.monotonic()
        for row in runner.rows(part, size, options.only, options.limit):
            print_row(row)
            counts[row.verdict] += 1
            if row.verdict in (FAIL, SLOW):
                failed.append(f"{row.verdict}: {part}, {row.name}")
        print(f"\n{part} took {time.monotonic() - start:.0f} s.\n", flush=True)
    if not counts:
        parser.error(f"no row's name contains {options.only!r}")
    totals = ", ".join(f"{counts[x]} {x}" for x in (PASS, FAIL, SLOW, SKIPPED))
    print(f"{device}: {totals}", *failed, sep="\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

"""Compares a released suite's results with the list of differences that are meant.

Usage: compare.py JUNIT_REPORT DIFFERENCES_TOML
"""

import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

# A wrong result was corrected, an input is now accepted, or the test looked at internals or wording.
KINDS = ("corrected", "accepted", "incidental")


def results(report: Path) -> dict[str, bool]:
    """Whether each test passed, by `module::name[parameters]`."""
    cases = ElementTree.parse(report).iter("testcase")
    return {
        f"{case.get('classname', '').removeprefix('tests.')}::{case.get('name')}": not any(
            part.tag in ("failure", "error", "skipped") for part in case
        )
        for case in cases
    }


def explained(listing: Path) -> set[str]:
    """The tests that are meant to fail. Each is named in full, so that no entry covers a later fault."""
    differences = tomllib.loads(listing.read_text()).get("difference", []) if listing.exists() else []
    for number, difference in enumerate(differences, 1):
        if difference.get("kind") not in KINDS or not difference.get("why") or not difference.get("tests"):
            sys.exit(f"{listing}: difference {number} needs `why`, `tests` and a `kind`: {', '.join(KINDS)}")
    return {name for difference in differences for name in difference["tests"]}


def main() -> None:
    report, listing = map(Path, sys.argv[1:])
    passed, listed = results(report), explained(listing)
    surprises = [
        f"is listed, and passes: {name}" if ok else f"fails, and is not explained: {name}"
        for name, ok in passed.items()
        if ok == (name in listed)
    ]
    print(f"{sum(passed.values())} of {len(passed)} released tests pass")
    sys.exit("\n".join(surprises) or None)


if __name__ == "__main__":
    main()

"""The verdict on a released suite: it passes only if the failures are exactly those that are explained."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
NAME = "core.test_a::test_b[c]"
LISTED = f'[[difference]]\nkind = "corrected"\nwhy = "It was wrong."\ntests = ["{NAME}"]\n'


def compare(tmp_path, outcome, listing):
    report = tmp_path / "report.xml"
    case = f'<testcase classname="tests.core.test_a" name="test_b[c]">{outcome}</testcase>'
    report.write_text(f"<testsuites><testsuite>{case}</testsuite></testsuites>")
    command = [sys.executable, FOLDER / "compare.py", report, listing]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.returncode, result.stderr


@pytest.mark.parametrize(
    ("outcome", "listed", "complaint"),
    [
        pytest.param("", None, "", id="passes"),
        pytest.param("<failure/>", LISTED, "", id="fails as listed"),
        pytest.param("", LISTED.replace("[c]", "[d]"), "", id="the listed test was not run"),
        pytest.param(
            "<failure/>", LISTED.replace("[c]", "[d]"), "not explained", id="another case is listed"
        ),
        pytest.param("<error/>", None, f"fails, and is not explained: {NAME}", id="cannot start"),
        pytest.param("<skipped/>", "", f"fails, and is not explained: {NAME}", id="skipped"),
        pytest.param("", LISTED, f"is listed, and passes: {NAME}", id="listed in vain"),
        pytest.param("<failure/>", LISTED.replace("corrected", "break"), "difference 1", id="unknown kind"),
        pytest.param("<failure/>", LISTED.replace("It was wrong.", ""), "difference 1", id="no reason"),
    ],
)
def test_only_explained_failures_pass(tmp_path, outcome, listed, complaint):
    listing = tmp_path / "differences.toml"
    if listed is not None:
        listing.write_text(listed)
    status, errors = compare(tmp_path, outcome, listing)
    assert (status, complaint in errors) == (1 if complaint else 0, True), errors


@pytest.mark.parametrize("listing", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_a_releases_list_is_well_formed(tmp_path, listing):
    assert compare(tmp_path, "", listing) == (0, "")

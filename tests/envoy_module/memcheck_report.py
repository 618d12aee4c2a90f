"""Reads valgrind's reports in a folder, and fails if one has the module on its stack."""

import re
import sys
from pathlib import Path

logs = [path.read_text() for path in Path(sys.argv[1]).glob("*.valgrind")]
reports = [report for log in logs for report in re.split(r"^==\d+== $", log, flags=re.MULTILINE)]
ours = [report for report in reports if re.search(r"(at|by) 0x.*doorward", report)]
ended = sum("ERROR SUMMARY" in log for log in logs)
print(*ours, f"{len(logs)} runs of Envoy, {ended} to their exit; {len(ours)} reports in the module", sep="\n")
sys.exit(bool(ours) or not ended)

"""Steers the compiled load generator, benches/rig/soak, which judges every answer."""

import json
import subprocess
from collections import Counter

from support.ports import free_address
from support.programs import rig


class Traffic:
    def __init__(self, lab, seed):
        self.upstream = free_address()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.generator = lab.process(rig(), "soak", self.upstream, f"--seed={seed}", **pipes)
        for pipe in [self.generator.popen.stdin, self.generator.popen.stdout]:
            lab.own(pipe)
        self.order(out={})

    def order(self, **order):
        """Returns when the order is in force."""
        popen = self.generator.popen
        print(json.dumps(order), file=popen.stdin, flush=True)
        line = popen.stdout.readline()
        assert line, f"the load generator ended: {self.generator.stderr}"
        self.tally = json.loads(line)

    @property
    def counts(self):
        """Of each lane, as they stood at the last order."""
        return {lane: Counter(counts) for lane, counts in self.tally["counts"].items()}

    @property
    def unseen_arrivals(self):
        """Requests that reached the upstream though their client was refused. Ask while none is under way."""
        total = sum(self.counts.values(), Counter())
        return self.tally["arrivals"] - total["right_allows"] - total["wrong_allows"]

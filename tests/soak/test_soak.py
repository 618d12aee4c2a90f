import pytest

from soak.main import soak


@pytest.mark.parametrize("module", [False, True], ids=["ext_authz", "module"])
def test_two_cycles_of_faults_give_no_wrong_answer_and_no_growth(lab, module):
    report = soak(lab, seconds=0, module=module)
    assert report.problems == []
    assert all(report.counts[name] for name in ["right allows", "right denials", "refused in an outage"])

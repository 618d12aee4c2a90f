"""A rule cannot get round its budget, the types of its data, or the case of a header's name."""

import json

import pytest

from support.identities import host, policy

BODY = {"s": "x" * 900_000, "l": list(range(2000)), "t": "%.100f", "big": 1e308, "uid": 42, "org": "1042"}
FILES = {"b.txt": "42\n", "c.txt": "43\n", "t.yaml": "1042: [a]\n"}
TOO_MUCH, LACKING = "it builds too many values", "it looks for the type int in data that has only string"

# Each fails for this reason, or holds if there is none.
RULES = {
    "request.body.l.map(i, request.body.s).join(',') != ''": TOO_MUCH,
    "request.body.l.map(i, request.body.s + 'x').size() > 0": TOO_MUCH,
    "request.body.l.map(i, true, request.body.l).size() > 0": TOO_MUCH,
    "request.body.l.all(i, [request.body.s].join() != '')": TOO_MUCH,
    f"[{'request.body.s, ' * 40}''].size() > 0": TOO_MUCH,
    "'%x'.format([" * 8 + "request.body.s" + "])" * 8 + " != ''": TOO_MUCH,
    "'%s'.format([request.body.l.map(i, request.body.l.slice(0, 50))]) != ''": TOO_MUCH,
    "request.body.t.format([request.body.big]).size() == 410": None,
    "request.body.l.map(i, string(i)).join(',').startsWith('0,1,')": None,
    " + ':' + ".join(["request.body.org"] * 14) + " != ''": None,
    " || ".join(["true", *(f"request.body{'[request.path]' * (n % 20)}.a{n}.z" for n in range(50))]): None,
    "!data.t[?request.body.uid].hasValue()": LACKING,
    "!optional.of(data.t)[request.body.uid].hasValue()": LACKING,
    "cel.bind(t, data.t, t[?request.body.uid].orValue([]) == [])": LACKING,
    "!(request.body.uid in data.b + data.c)": LACKING,
    "!(request.body.uid in data.b.map(id, id.trim()))": LACKING,
    "!(request.body.uid in [data.b, data.c].flatten())": LACKING,
    "!sets.intersects([request.body.uid], data.b + data.c)": LACKING,
    "!sets.contains(data.b.filter(id, id != ''), [request.body.uid])": LACKING,
    "data.t[request.body.org][0] == 'a' && !data.t[?request.path].hasValue()": None,
    "string(request.body.uid) in data.b + data.c && !('7' in data.b + data.c)": None,
    "sets.intersects(data.b + data.c, ['43']) && data.t.all(org, plans, 'a' in plans)": None,
    "cel.bind(h, true ? request.headers : {}, 'X-Debug' in h && h['X-DEBUG'] == '1')": None,
    "[request.headers].all(h, has(h.`X-Debug`) && h[?'X-Debug'].hasValue() && !('X-Other' in h))": None,
    "'X-Debug' in dyn(request.headers) && {'A': request.headers}.A['X-Debug'] == '1'": None,
    "request.headers == request.headers.transformMap(name, value, value)": None,
}


@pytest.fixture(scope="module")
def doorward(module_lab):
    routes = [
        {"path": f"/{number}", "body": {"max_bytes": "1MiB"}, "require": rule}
        for number, rule in enumerate(RULES)
    ]
    data = {name.split(".")[0]: {"file": name} for name in FILES}
    return module_lab.doorward(policy({}, host("a", "anonymous", routes=routes), data=data), files=FILES)


@pytest.mark.parametrize(("number", "failure"), list(enumerate(RULES.values())))
def test_a_rule_holds_or_fails_for_its_reason(doorward, number, failure):
    headers = {"content-type": "application/json", "x-debug": "1"}
    answer = doorward.check(f"/{number}", host="a", method="POST", headers=headers, body=json.dumps(BODY))
    why = doorward.wait_for_log("decision", path=f"/{number}").get("why", "")
    assert answer.allowed == (failure is None), why
    # A loop may run out of time first.
    assert failure is None or failure in why or (failure == TOO_MUCH and "too many steps" in why)

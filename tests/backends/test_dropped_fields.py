"""`drop_arguments` finds a field however a form writes its nesting, and no other field."""

import pytest

from support.backend_policy import policy

FORM = {"content-type": "application/x-www-form-urlencoded"}


@pytest.mark.parametrize("protocol", ["webhook", "opa", "authzen"])
def test_a_nested_form_field_is_not_sent(lab, protocol):
    service = lab.backend()
    send = {"body": True, "drop_arguments": ["card.number", "items.secret", "password"]}
    backends = {"b": {"url": service.url, "protocol": protocol, "send": send}}
    doorward = lab.doorward(policy(backends, [{"path": "/", "body": {}, "check": "b"}]))
    dropped = ["card[number]", "items[0][secret]", "Items[1].Secret", "password[]"]
    kept = ["card[brand]", "items[0][name]", "number"]
    fields = [f"{name}=hush-hush" for name in dropped] + [f"{name}=kept-{n}" for n, name in enumerate(kept)]

    doorward.check(method="POST", body="&".join(fields), headers=FORM)

    [call] = service.calls
    assert b"hush-hush" not in call.body
    assert all(b"kept-%d" % n in call.body for n in range(len(kept)))


@pytest.mark.parametrize("path", ["files.secret", "files[secret]"])
def test_a_json_key_that_only_begins_like_a_dropped_one_is_sent(lab, path):
    service = lab.backend()
    send = {"body": True, "drop_arguments": [path]}
    doorward = lab.doorward(
        policy({"b": {"url": service.url, "send": send}}, [{"path": "/", "body": {}, "check": "b"}])
    )
    files = {"Secret": "hush-hush", "secret.sh": "seen", "secret[0]": "seen"}

    doorward.check(method="POST", body={"files": files, "files.secret": "hush-hush"})

    [call] = service.calls
    assert b"hush-hush" not in call.body and call.body.count(b"seen") == 2

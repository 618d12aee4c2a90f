"""Two people of one tenant approve a request in Chromium, and a person of another sees nothing."""

import contextlib

import pytest
from playwright.sync_api import expect

from support.check import HOST
from support.http_client import receive, send
from support.inbox import Inbox, button, card
from support.upstream import echoed
from support.wait import PATIENCE


@pytest.fixture
def new_page(browser):
    """Each tab has cookies of its own. The test fails if the inbox's script throws."""
    errors = []
    with contextlib.ExitStack() as stack:

        def new_page():
            context = stack.enter_context(browser.new_context())
            context.set_default_timeout(PATIENCE * 1000)
            page = context.new_page()
            page.on("pageerror", lambda error: errors.append(error))
            return page

        yield new_page
    assert errors == []


def test_two_accounts_release_a_held_request_and_another_tenant_sees_nothing(lab, new_page):
    inbox = Inbox(lab, oidc=True, tenants={"alice": "acme", "bob": "acme", "dave": "globex"})
    buffering = {"max_request_bytes": 4096, "pack_as_bytes": True}
    envoy = lab.envoy(inbox.doorward, ext_authz={"timeout": "700s", "with_request_body": buffering})
    alice, bob, dave = new_page(), new_page(), new_page()
    for page, name in [(alice, "alice"), (bob, "bob"), (dave, "dave")]:
        page.goto(inbox.url)
        inbox.provider.sign_in(page, name)
        expect(page.get_by_text(f"Signed in as {name}")).to_be_visible()

    token = inbox.issuer.token("agent", summary="Pay out 900", org="acme")
    with send(envoy.address, "POST", "/payouts", host=HOST, token=token, body={"amount": 900}) as held:
        hers, his = card(alice, "Pay out 900"), card(bob, "Pay out 900")
        expect(hers).to_contain_text("Tenantacme")
        expect(his).to_contain_text("0 of 2")
        expect(button(hers, "Approve this kind…")).to_have_count(0)
        link = inbox.url + hers.get_by_role("link").get_attribute("href")
        places = [button(each, "Reject").bounding_box() for each in (hers, his)]

        hers.get_by_label("Note").fill("Matches the invoice")
        button(hers, "Approve").click()

        expect(button(hers, "Approved")).to_be_disabled()
        expect(his).to_contain_text("1 of 2: alice")
        assert [button(each, "Reject").bounding_box() for each in (hers, his)] == places
        for path, nothing in [
            ("/", "Nothing is waiting"),
            ("/history", "No records yet"),
            ("/grants", "No grants"),
        ]:
            dave.goto(inbox.url + path)
            expect(dave.get_by_text(nothing)).to_be_visible()
        dave.goto(link)
        expect(dave.get_by_text("No such request")).to_be_visible()
        assert lab.upstream.calls == []

        button(his, "Approve").click()

        assert echoed(receive(held)).body == b'{"amount": 900}'
    for each in (hers, his):
        expect(each.get_by_role("status")).to_have_text("Approved by alice and bob.")
    bob.goto(link)
    expect(bob.get_by_role("list", name="Events").get_by_role("listitem")).to_contain_text(
        [
            "Requested by agent",
            "Matches the invoice",
            "Approval given by bob",
            "Approved by alice and bob",
            "Used",
        ]
    )


def test_someone_who_has_approved_can_still_reject_after_a_reload(inbox, page):
    inbox.ask("Pay out 900", path="/payouts")
    inbox.open(page)
    request = card(page, "Pay out 900")
    request.get_by_label("Note").fill("Fine by me")
    button(request, "Approve").click()
    expect(request.get_by_label("Note")).to_have_value("")

    page.reload()
    expect(button(request, "Reject")).to_be_enabled()
    expect(button(request, "Approved")).to_be_disabled()
    button(request, "Reject").click()

    expect(request.get_by_role("status")).to_have_text("Rejected by alice.")
    assert inbox.check("Pay out 900", path="/payouts").error == "user_rejected"

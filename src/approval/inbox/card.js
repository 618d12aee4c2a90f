// One request: who, what, the payload, the time left, and the decision.

import { timestamp } from "./clock.js";
import { DecisionForm } from "./decision.js";
import { element } from "./dom.js";
import { payloadView } from "./payload.js";
import { badge, progress } from "./status.js";
import { visible } from "./text.js";

/** @import { Approval, Me } from "./api.js" */

/** An update never changes a card's size, so nothing below it moves. */
export class Card {
  #standing = element("div", { class: "standing" });
  #progress = element("dd", { class: "progress", "aria-live": "polite" });
  #form;
  #onSettled;

  /**
   * @param {Approval} approval
   * @param {Me} me
   * @param {{mayFold: boolean, onSettled?: () => void}} options
   */
  constructor(approval, me, { mayFold, onSettled }) {
    this.approval = approval;
    this.#onSettled = onSettled;
    this.#form = new DecisionForm(approval, me, (latest) => this.update(latest));
    this.#standing.append(badge(approval));
    this.#showProgress();
    const link = element("a", { href: `/approvals/${approval.id}` }, visible(approval.summary || approval.kind));
    this.node = element(
      "article",
      { class: "card", "data-status": approval.status, "aria-labelledby": `title-${approval.id}` },
      element("header", {}, visible(approval.kind, "kind"), this.#standing),
      element("h2", { id: `title-${approval.id}` }, link),
      facts(approval, this.#progress),
      payloadView(approval.payload, mayFold, () => this.#form.allowApproval()),
      this.#form.node,
    );
  }

  get isPending() {
    return this.approval.status === "pending";
  }

  get hasUnsentNote() {
    return this.#form.hasUnsentNote;
  }

  /** @param {Approval} latest */
  update(latest) {
    if (latest.status !== "pending") this.#form.settle(latest);
    // A slow poll can answer with an earlier state.
    const isNews = latest.status !== "pending" || latest.approved_by.length > this.approval.approved_by.length;
    if (!this.isPending || !isNews) return;
    this.approval = latest;
    this.#showProgress();
    if (this.isPending) {
      if (!latest.can_approve) this.#form.showApproved();
      return;
    }
    this.node.dataset.status = latest.status;
    this.#standing.replaceChildren(badge(latest));
    this.#onSettled?.();
  }

  #showProgress() {
    this.#progress.replaceChildren(...progress(this.approval));
    this.#progress.title = this.#progress.textContent;
  }
}

/** @param {Approval} approval @param {HTMLElement} approvers */
function facts(approval, approvers) {
  const { requested_by, authenticator, tenant, method, host, route, path, session, created_at } = approval;
  const fact = (name, ...value) => element("div", {}, element("dt", {}, name), element("dd", {}, ...value));
  const aside = (...parts) => element("span", { class: "aside" }, ...parts);
  return element(
    "dl",
    { class: "facts" },
    fact("From", visible(requested_by, "strong"), aside(" via ", visible(authenticator))),
    tenant ? fact("Tenant", visible(tenant, "strong")) : "",
    fact("Request", visible(`${method} ${path}`), aside(" on ", visible(`${host} / ${route}`))),
    session ? fact("Session", visible(session)) : "",
    fact("Asked", timestamp(created_at)),
    approval.approvals_needed > 1 ? element("div", {}, element("dt", {}, "Approvals"), approvers) : "",
  );
}

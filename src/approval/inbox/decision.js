// The foot of a card: the note and the buttons, and then the outcome in their place.

import { decide, getApproval, grant } from "./api.js";
import { button, element } from "./dom.js";
import { draft } from "./draft.js";
import { outcome } from "./status.js";
import { visible } from "./text.js";

/** @import { Approval, Me } from "./api.js" */

/** A click this soon after a card appears was meant for whatever was there before. */
const ARMING_MS = 600;
const USUAL_GRANT_MINUTES = 15;

export class DecisionForm {
  #note = element("textarea", { rows: 1, placeholder: "Note (optional)", "aria-label": "Note" });
  #approve = button("Approve", "primary", () => this.#decide("approve"));
  #grant = element("button", { class: "primary" }, "Grant");
  #controls = element("fieldset", { class: "controls", disabled: "", "aria-label": "Decision" });
  #outcome = element("p", { class: "outcome", role: "status", tabindex: -1 });
  #problem = element("p", { class: "problem", role: "alert" });
  #isBusy = false;
  #isSettled = false;
  #hasApproved = false;
  #id;
  #draft;
  #onChange;

  /**
   * @param {Approval} approval
   * @param {Me} me
   * @param {(latest: Approval) => void} onChange
   */
  constructor(approval, me, onChange) {
    this.#id = approval.id;
    this.#draft = draft(me.subject, approval.id);
    this.#onChange = onChange;
    const slot = element("div", { class: "slot" }, this.#outcome);
    this.node = element("footer", {}, element("div", { class: "decision" }, slot), this.#problem);
    if (approval.status !== "pending") {
      this.settle(approval);
    } else if (approval.can_decide) {
      slot.before(this.#note);
      slot.prepend(this.#controls);
      this.#addControls(approval, me);
    } else {
      this.#outcome.append("Someone else must decide this request.");
    }
  }

  get hasUnsentNote() {
    return this.#draft.text !== "";
  }

  /** Call it once the payload is on the page. */
  allowApproval() {
    this.#approve.disabled = this.#grant.disabled = this.#hasApproved;
  }

  /** The viewer's approval counts, and the request waits for others. They can still reject it. */
  showApproved() {
    const hadFocus = document.activeElement === this.#approve;
    this.#hasApproved = this.#approve.disabled = true;
    this.#approve.textContent = "Approved";
    if (hadFocus) this.#note.focus({ preventScroll: true });
  }

  /** @param {Approval} approval */
  settle(approval) {
    const hadFocus = this.#controls.contains(document.activeElement);
    this.#isSettled = this.#note.readOnly = this.#controls.disabled = true;
    this.#note.placeholder = "";
    this.node.classList.add("settled");
    this.#outcome.replaceChildren(...outcome(approval), this.hasUnsentNote ? ". Your note was not sent." : ".");
    if (hadFocus) this.#outcome.focus({ preventScroll: true });
  }

  #addControls(approval, me) {
    this.#note.value = this.#draft.text;
    this.#note.addEventListener("input", () => this.#draft.save(this.#note.value));
    this.#approve.disabled = this.#grant.disabled = true;
    this.#approve.classList.toggle("one-of-several", approval.approvals_needed > 1);
    const reject = button("Reject", "danger", () => this.#decide("reject"));
    const canGrant = me.max_grant_minutes > 0 && approval.approvals_needed === 1;
    const standingGrant = canGrant ? this.#grantControls(approval, me.max_grant_minutes) : [];
    this.#controls.append(this.#approve, reject, ...standingGrant);
    if (!approval.can_approve) this.showApproved();
    setTimeout(() => (this.#controls.disabled = this.#isSettled), ARMING_MS);
  }

  #grantControls({ kind, requested_by, session }, max) {
    const value = Math.min(USUAL_GRANT_MINUTES, max);
    const minutes = element("input", { type: "number", min: 1, max, value, required: "" });
    const where = session ? [" in session ", visible(session, "strong")] : [" without a session"];
    const scope = [visible(kind, "strong"), " request from ", visible(requested_by, "strong"), ...where];
    const form = element(
      "form",
      { class: "grant", hidden: "" },
      element("p", {}, "Approves this and every other ", ...scope, ", whatever its payload."),
      element("label", {}, "For ", minutes, " minutes"),
      this.#grant,
    );
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#send(async () => {
        await grant(this.#id, minutes.valueAsNumber);
        const latest = await getApproval(this.#id);
        if (latest.decided_via !== "grant") this.#problem.append("The grant was made, but too late for this request.");
        return latest;
      });
    });
    const toggle = button("Approve this kind…", "quiet", () => {
      form.hidden = !form.hidden;
      toggle.setAttribute("aria-expanded", String(!form.hidden));
    });
    toggle.setAttribute("aria-expanded", "false");
    return [toggle, form];
  }

  #decide(decision) {
    this.#send(async () => {
      const decided = await decide(this.#id, decision, this.#note.value.trim());
      this.#draft.save("");
      // The note went with this approval, and must not go again with a rejection.
      if (decided.status === "pending") this.#note.value = "";
      return decided;
    });
  }

  /** @param {() => Promise<Approval>} change */
  async #send(change) {
    if (this.#isBusy) return;
    this.#setBusy(true);
    this.#problem.replaceChildren();
    try {
      this.#onChange(await change());
    } catch (error) {
      this.#problem.append(explanation(error));
      // The next poll brings the outcome if this fails too.
      if (error.status === 409) await getApproval(this.#id).then(this.#onChange, () => {});
    }
    this.#setBusy(false);
  }

  /** Disabling the buttons instead would drop the keyboard's focus. */
  #setBusy(isBusy) {
    this.#isBusy = isBusy;
    this.#controls.setAttribute("aria-busy", String(isBusy));
  }
}

function explanation({ status, message }) {
  const wasRefused = status >= 400 && status < 500;
  return `${message} Your decision ${wasRefused ? "was not" : "may not have been"} recorded.`;
}

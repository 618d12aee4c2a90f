// Standing grants. As with requests, new ones join the end and ended ones keep their place.

import { listGrants, revoke } from "./api.js";
import { countdown, timestamp } from "./clock.js";
import { announce, button, element, emptyState, heading } from "./dom.js";
import { poll } from "./live.js";
import { visible } from "./text.js";

/** @import { Grant } from "./api.js" */

/** @param {HTMLElement} main */
export function grantsPage(main) {
  /** @type {Map<string, GrantRow>} */
  const rows = new Map();
  const list = element("ul", { class: "rows grants", "aria-label": "Grants" });
  const empty = emptyState("No grants", "“Approve this kind” on a request lets others like it through for a time.");
  empty.hidden = true;
  main.append(heading("Grants"), list, empty);

  poll(async () => {
    const grants = await listGrants();
    for (const grant of grants.sort((a, b) => Number(b.active) - Number(a.active))) {
      if (!rows.has(grant.id)) {
        rows.set(grant.id, new GrantRow(grant));
        list.append(rows.get(grant.id).node);
      }
      rows.get(grant.id).update(grant);
    }
    empty.hidden = rows.size > 0;
  });
}

class GrantRow {
  #standing = element("div", { class: "standing" });
  #action = element("div", { class: "action", tabindex: -1 });
  #problem = element("p", { class: "problem", role: "alert" });
  #hasEnded = false;

  /** @param {Grant} grant */
  constructor({ id, kind, requested_by, tenant, session, host, granted_by, created_at, expires_at }) {
    this.#standing.append(countdown(expires_at));
    this.#action.append(button("Revoke", "danger", () => this.#revoke(id)));
    const who = [visible(requested_by), ...(tenant ? [" of ", visible(tenant)] : [])];
    const scope = ["For ", ...who, " on ", visible(host), ...(session ? [" in session ", visible(session)] : [])];
    const origin = ["Granted by ", visible(granted_by), ", ", timestamp(created_at)];
    const details = element("p", {}, ...scope, element("br"), ...origin);
    this.node = element("li", {}, visible(kind, "strong"), this.#standing, details, this.#action, this.#problem);
  }

  /** @param {Grant} grant */
  update({ active, revoked_by }) {
    if (active || this.#hasEnded) return;
    this.#hasEnded = true;
    if (this.#action.contains(document.activeElement)) this.#action.focus();
    this.#standing.replaceChildren(element("span", { class: "badge" }, revoked_by ? "Revoked" : "Ended"));
    this.#action.replaceChildren(...(revoked_by ? ["by ", visible(revoked_by)] : []));
    this.#action.title = this.#action.textContent;
  }

  async #revoke(id) {
    this.#problem.replaceChildren();
    try {
      this.update(await revoke(id));
      announce("Grant revoked");
    } catch (error) {
      this.#problem.append(error.message);
    }
  }
}

// One record and its events: the page that a notification links to.

import { getApproval } from "./api.js";
import { Card } from "./card.js";
import { timestamp } from "./clock.js";
import { element, emptyState, heading } from "./dom.js";
import { poll } from "./live.js";
import { outcome } from "./status.js";
import { visible } from "./text.js";

const VERBS = { requested: "Requested", granted: "Standing grant made", approved: "Approval given", used: "Used" };

/** @param {HTMLElement} main @param {import("./api.js").Me} me */
export function recordPage(main, me) {
  const id = location.pathname.split("/").at(-1);
  const events = element("ol", { class: "events", "aria-label": "Events" });
  let card;
  main.append(heading("Request", element("code", { class: "aside" }, id)));

  poll(async () => {
    let approval;
    try {
      approval = await getApproval(id);
    } catch (error) {
      if (error.status !== 404) throw error;
      main.append(emptyState("No such request", "The link is wrong, the record is past retention, or you may not see it."));
      return false;
    }
    const hasHad = (name) => approval.history.some(({ event }) => event === name);
    // The server read the record just before a decision, and its events just after.
    if (approval.status === "pending" && hasHad("resolved")) return true;
    if (!card) {
      card = new Card(approval, me, { mayFold: false });
      main.append(card.node, element("h2", { class: "section" }, "Events"), events);
    }
    if (card.isPending) card.update(approval);
    events.append(...approval.history.slice(events.children.length).map((event) => drawEvent(event, approval)));
    // An approval may yet be used.
    return !hasHad(approval.status === "approved" ? "used" : "resolved");
  });
}

/** @param {import("./api.js").HistoryEvent} event @param {import("./api.js").Approval} approval */
function drawEvent({ at, event, actor, detail }, approval) {
  const isOutcome = event === "resolved";
  const what = isOutcome ? outcome(approval) : [VERBS[event] ?? event, ...(actor ? [" by ", visible(actor)] : [])];
  // The last approver's note is on their own event already.
  const isRepeat = approval.status === "approved" && approval.approved_by.length > 1;
  const remark = isOutcome ? !isRepeat && approval.note : detail;
  return element(
    "li",
    {},
    element("p", {}, ...what),
    timestamp(at),
    remark ? element("blockquote", {}, visible(remark)) : "",
  );
}

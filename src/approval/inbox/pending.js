// The requests that wait. New ones join the end and settled ones keep their place, so no button moves.

import { getApproval, listApprovals } from "./api.js";
import { Card } from "./card.js";
import { announce, button, element, emptyState, heading } from "./dom.js";
import { poll } from "./live.js";

const MAX_CARDS = 100;
const MAX_LOOKUPS_PER_POLL = 10;

/** @param {HTMLElement} main @param {import("./api.js").Me} me */
export function pendingPage(main, me) {
  /** @type {Map<string, Card>} The longest unchecked first. */
  const cards = new Map();
  let hasMore = false;

  const count = element("span", { class: "count" });
  const clear = button("Clear decided", "quiet", () => remove((card) => !card.isPending));
  const list = element("div", { class: "cards" });
  const empty = emptyState("Nothing is waiting", "Requests that need a decision appear here as they arrive.");
  const all = element("a", { href: "/history?status=pending" }, "See them all");
  const more = element("p", { class: "more" }, "More requests are waiting than fit here. ", all);
  clear.hidden = empty.hidden = more.hidden = true;
  main.append(heading("Pending", count, clear), list, empty, more);
  poll(refresh);

  async function refresh() {
    const { approvals, next } = await listApprovals({ status: "pending" }, MAX_CARDS);
    await lookUpAllBut(new Set(approvals.map(({ id }) => id)));
    for (const approval of approvals) cards.get(approval.id)?.update(approval);
    if (document.hidden) remove((card) => !card.isPending && !card.hasUnsentNote);
    const arrived = approvals.filter(({ id }) => !cards.has(id)).reverse();
    const fitting = arrived.slice(0, MAX_CARDS - cards.size);
    for (const approval of fitting) {
      const card = new Card(approval, me, { mayFold: true, onSettled: summarize });
      cards.set(approval.id, card);
      list.append(card.node);
    }
    if (fitting.length > 0) announce(`${fitting.length} new ${fitting.length > 1 ? "requests" : "request"}`);
    hasMore = next !== null || fitting.length < arrived.length;
    summarize();
  }

  /** Finds out what became of the cards that have left the list. */
  async function lookUpAllBut(listed) {
    const missing = [...cards].filter(([id, card]) => card.isPending && !listed.has(id));
    const lookups = missing.slice(0, MAX_LOOKUPS_PER_POLL).map(async ([id, card]) => {
      cards.delete(id);
      cards.set(id, card);
      try {
        card.update(await getApproval(id));
      } catch (error) {
        if (error.status !== 404) throw error;
        // Retention removed it while this page slept.
        card.update({ ...card.approval, status: "expired", decided_via: "unknown" });
      }
    });
    await Promise.all(lookups);
  }

  function remove(isDone) {
    for (const [id, card] of cards) {
      if (!isDone(card)) continue;
      card.node.remove();
      cards.delete(id);
    }
    summarize();
  }

  function summarize() {
    const waiting = [...cards.values()].filter((card) => card.isPending).length;
    count.textContent = waiting || hasMore ? `${waiting}${hasMore ? "+" : ""}` : "";
    document.title = `${count.textContent && `(${count.textContent}) `}Pending · Doorward`;
    clear.hidden = waiting === cards.size;
    empty.hidden = cards.size > 0 || hasMore;
    more.hidden = !hasMore;
  }
}

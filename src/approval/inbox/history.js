// Every record, newest first. The search is kept in the address, so it can be shared.

import { listApprovals } from "./api.js";
import { timestamp } from "./clock.js";
import { announce, button, element, emptyState, heading } from "./dom.js";
import { persist } from "./live.js";
import { badge, outcome } from "./status.js";
import { visible } from "./text.js";

const PAGE = 25;
const TYPING_PAUSE_MS = 250;
const STATUSES = { "": "Any status", pending: "Pending", approved: "Approved", rejected: "Rejected", expired: "Expired" };

/** @param {HTMLElement} main */
export function historyPage(main) {
  const given = new URLSearchParams(location.search);
  const hint = "Summary, kind, requester, session or note";
  const words = element("input", { type: "search", maxlength: 200, placeholder: hint, "aria-label": "Search" });
  const options = Object.entries(STATUSES).map(([value, name]) => element("option", { value }, name));
  const status = element("select", { "aria-label": "Status" }, ...options);
  words.value = given.get("q") ?? "";
  status.value = Object.hasOwn(STATUSES, given.get("status")) ? given.get("status") : "";

  const filters = element("div", { class: "filters", role: "search" }, words, status);
  let results = element("div");
  let typing;
  main.append(heading("History"), filters, results);

  // Each search has its own node, so a late answer to an earlier one lands off the page.
  const search = () => {
    const filter = Object.entries({ q: words.value.trim(), status: status.value }).filter(([, value]) => value);
    history.replaceState(null, "", filter.length > 0 ? `?${new URLSearchParams(filter)}` : location.pathname);
    const stale = results;
    results = element("div");
    stale.replaceWith(results);
    showResults(results, Object.fromEntries(filter));
  };
  filters.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(search, TYPING_PAUSE_MS);
  });
  search();
}

async function showResults(results, filter) {
  const rows = element("ul", { class: "rows", "aria-label": "Records" });
  let cursor = "";
  const older = button("Show older", "older", async () => {
    older.disabled = true;
    const [first] = await showPage();
    older.disabled = false;
    first?.querySelector("a").focus();
  });
  results.append(rows);
  await showPage();

  async function showPage() {
    const page = await persist(async () => results.isConnected && listApprovals({ ...filter, cursor }, PAGE));
    if (!results.isConnected) return [];
    const added = page.approvals.map(drawRow);
    rows.append(...added);
    cursor = page.next;
    older.remove();
    if (cursor) results.append(older);
    else if (rows.children.length === 0) results.append(nothingFound(filter));
    announce(`Records shown: ${rows.children.length}`);
    return added;
  }
}

function nothingFound(filter) {
  return Object.keys(filter).length > 0
    ? emptyState("Nothing matches", "Try other words, or another status.")
    : emptyState("No records yet", "Requests that you made or may decide are kept here.");
}

/** @param {import("./api.js").Approval} approval */
function drawRow(approval) {
  const { id, summary, kind, requested_by, tenant, status, created_at } = approval;
  const where = tenant ? [" of ", visible(tenant)] : [];
  const ending = status === "pending" ? [] : [" · ", ...outcome(approval)];
  return element(
    "li",
    {},
    element("a", { href: `/approvals/${id}` }, visible(summary || kind)),
    badge(approval),
    element("p", {}, visible(kind), " from ", visible(requested_by), ...where, ...ending),
    timestamp(created_at),
  );
}

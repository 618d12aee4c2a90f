// How a record stands, in words.

import { countdown } from "./clock.js";
import { element } from "./dom.js";
import { visible } from "./text.js";

/** @import { Approval } from "./api.js" */

const NAMES = { pending: "Pending", approved: "Approved", rejected: "Rejected", expired: "Expired" };
const CAUSES = {
  policy: " by policy, without asking",
  timeout: ": nobody decided in time",
  hang_up: ": the requester stopped waiting",
};

/** @type {(approval: Approval) => HTMLElement} */
export function badge({ status, expires_at }) {
  return status === "pending" ? countdown(expires_at) : element("span", { class: `badge ${status}` }, NAMES[status]);
}

/** @type {(approval: Approval) => (Node | string)[]} */
export function progress({ approved_by, approvals_needed }) {
  const count = element("span", { class: "strong" }, `${approved_by.length} of ${approvals_needed}`);
  return approved_by.length > 0 ? [count, ": ", ...names(approved_by)] : [count];
}

/** @type {(approval: Approval) => (Node | string)[]} */
export function outcome({ status, decided_via, decided_by, approved_by }) {
  if (status === "approved" && approved_by.length > 1) return ["Approved by ", ...names(approved_by)];
  if (decided_by) return [NAMES[status], decided_via === "grant" ? " by a grant from " : " by ", visible(decided_by)];
  // An overdue record is expired before the sweeper gives it a cause.
  return [NAMES[status], CAUSES[decided_via ?? (status === "expired" ? "timeout" : "")] ?? ""];
}

/** @param {string[]} people */
function names(people) {
  return people.flatMap((person, index) => [index === 0 ? "" : index < people.length - 1 ? ", " : " and ", visible(person)]);
}

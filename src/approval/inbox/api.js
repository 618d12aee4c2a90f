// The approvals API, as the page uses it.

import { parseKeepingPayloads } from "./json.js";

/**
 * @typedef {{subject: string, tenants: string[], now: string, max_grant_minutes: number, sign_out: ?string}} Me
 * @typedef {{at: string, event: string, actor: ?string, detail: ?string}} HistoryEvent
 *
 * @typedef {object} Approval
 * @property {string} id
 * @property {"pending" | "approved" | "rejected" | "expired"} status
 * @property {string} kind
 * @property {string} summary
 * @property {string} payload JSON text, exactly as the server wrote it.
 * @property {?string} session
 * @property {string} requested_by
 * @property {string} authenticator
 * @property {string} host
 * @property {string} route
 * @property {string} method
 * @property {string} path
 * @property {string} created_at
 * @property {string} expires_at
 * @property {?string} decided_by
 * @property {?string} decided_via
 * @property {?string} note
 * @property {?string} tenant
 * @property {number} approvals_needed
 * @property {string[]} approved_by
 * @property {boolean} can_decide
 * @property {boolean} can_approve False once the viewer has approved a request that needs more people.
 * @property {HistoryEvent[]} [history] Only from `getApproval`.
 *
 * @typedef {object} Grant
 * @property {string} id
 * @property {boolean} active
 * @property {string} kind
 * @property {?string} session
 * @property {string} requested_by
 * @property {string} host
 * @property {?string} tenant
 * @property {string} granted_by
 * @property {string} created_at
 * @property {string} expires_at
 * @property {?string} revoked_at
 * @property {?string} revoked_by
 */

/** Longer than the server's own limit, so that its explanation arrives first. */
const TIMEOUT_MS = 35_000;
const MAX_PAGES_AT_ONCE = 10;

export class ApiError extends Error {
  /** @param {number} status 0 when nothing answered. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @returns {Promise<Me>} */
export async function whoAmI() {
  const { body, headers } = await exchange("GET", "/v1/me");
  return { ...body, sign_out: headers.get("x-doorward-sign-out") };
}

/**
 * Newest first. The server ends a page early after many records that the caller may not see, so this reads on.
 * @param {Record<string, string>} filter
 * @param {number} wanted
 * @returns {Promise<{approvals: Approval[], next: ?string}>}
 */
export async function listApprovals(filter, wanted) {
  const [query, approvals] = [new URLSearchParams(filter), []];
  for (let pages = 1; ; pages++) {
    query.set("limit", String(wanted - approvals.length));
    const page = await call("GET", `/v1/approvals?${query}`);
    approvals.push(...page.approvals);
    if (!page.next || approvals.length >= wanted || pages === MAX_PAGES_AT_ONCE) {
      return { approvals, next: page.next };
    }
    query.set("cursor", page.next);
  }
}

/** @type {(id: string) => Promise<Approval>} */
export const getApproval = (id) => call("GET", approvalPath(id));

/** @type {(id: string, decision: "approve" | "reject", note: string) => Promise<Approval>} */
export const decide = (id, decision, note) => call("POST", `${approvalPath(id)}/decision`, { decision, note });

/** @type {(id: string, minutes: number) => Promise<Grant>} */
export const grant = (id, minutes) => call("POST", `${approvalPath(id)}/grant`, { minutes });

/** @type {() => Promise<Grant[]>} */
export const listGrants = async () => (await call("GET", "/v1/grants")).grants;

/** @type {(id: string) => Promise<Grant>} */
export const revoke = (id) => call("DELETE", `/v1/grants/${encodeURIComponent(id)}`);

function approvalPath(id) {
  return `/v1/approvals/${encodeURIComponent(id)}`;
}

async function call(method, path, body) {
  return (await exchange(method, path, body)).body;
}

async function exchange(method, path, body) {
  let response, text;
  try {
    // From the origin, since fetch refuses a relative address on a page opened as user:password@host.
    response = await fetch(location.origin + path, {
      method,
      headers: { accept: "application/json", ...(body && { "content-type": "application/json" }) },
      body: body && JSON.stringify(body),
      redirect: "manual",
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    text = await response.text();
  } catch {
    throw new ApiError(0, "Doorward is not answering.");
  }
  if (response.status === 401 || response.type === "opaqueredirect") {
    throw new ApiError(401, "You are signed out.");
  }
  if (!response.ok) throw new ApiError(response.status, messageIn(text) ?? `The answer was ${response.status}.`);
  return { body: parseKeepingPayloads(text), headers: response.headers };
}

/** A proxy's error page is not JSON. */
function messageIn(text) {
  try {
    return JSON.parse(text).message;
  } catch {
    return undefined;
  }
}

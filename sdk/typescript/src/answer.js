// What a webhook answers.
/** @import * as api from "doorward-webhook" */
import { params } from "./envelope.js";

/** @type {typeof api.allow} */
export const allow = ({ headers } = {}) => ({ allowed: true, ...(headers && { headers }) });

/** @type {typeof api.deny} */
export const deny = (reason, message, { code = 403, details, headers } = {}) => ({
  allowed: false,
  code,
  reason,
  message,
  ...(details && { details }),
  ...(headers && { headers }),
});

/** @type {typeof api.patch} */
export const patch = (operations, options) =>
  operations.length === 0 ? allow(options) : { ...allow(options), patch_type: "json_patch", patch: [...operations] };

/** @type {typeof api.pointer} */
export const pointer = (...names) =>
  names.map((name) => `/${name.replaceAll("~", "~0").replaceAll("/", "~1")}`).join("");

/** @type {typeof api.setArguments} */
export const setArguments = (envelope, values) => {
  const path = pointer("mcp_request", "params", "arguments");
  // JSON has no `undefined`. Left out, the member would keep the client's value, or break the patch.
  const members = Object.keys(values)
    .sort()
    .map((name) => /** @type {const} */ ([name, values[name] ?? null]));
  if (params(envelope).arguments == null) return [{ op: "add", path, value: Object.fromEntries(members) }];
  return members.map(([name, value]) => ({ op: "add", path: path + pointer(name), value }));
};

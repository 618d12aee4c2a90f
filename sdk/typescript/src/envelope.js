// What Doorward posts.
/** @import * as api from "doorward-webhook" */

export class EnvelopeError extends Error {
  name = "EnvelopeError";
}

/** @type {typeof api.parse} */
export const parse = (body) => {
  let envelope;
  try {
    envelope = JSON.parse(new TextDecoder().decode(body));
  } catch {
    throw new EnvelopeError("the body is not JSON");
  }
  if (typeof envelope?.uid !== "string") throw new EnvelopeError("the body has no `uid`");
  for (const name of ["principal", "context", "request", "mcp_request"]) {
    if (!isObject(envelope[name] ?? {})) throw new EnvelopeError(`\`${name}\` is not an object`);
  }
  return envelope;
};

/** @type {typeof api.inGroup} */
export const inGroup = ({ principal }, group) => {
  const groups = principal?.groups ?? principal?.claims?.groups;
  return Array.isArray(groups) && groups.includes(group);
};

/** @type {typeof api.toolName} */
export const toolName = (envelope) => {
  const { name } = params(envelope);
  return envelope.mcp_request?.method === "tools/call" && typeof name === "string" ? name : "";
};

/** @type {(envelope: api.Envelope) => api.JsonObject} */
export const params = ({ mcp_request }) => (isObject(mcp_request?.params) ? mcp_request.params : {});

/**
 * @param {unknown} value
 * @returns {value is api.JsonObject}
 */
function isObject(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

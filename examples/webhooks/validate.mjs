#!/usr/bin/env node
// A validating webhook: only the group `admins` may DELETE, or call a `delete_*` MCP tool.
//
// Usage: validate.mjs ADDRESS SECRET_FILE [SECRET_FILE]

// Once the library is installed, import from "doorward-webhook".
import { allow, deny, inGroup, main, toolName } from "../../sdk/typescript/src/index.js";

main((envelope) => {
  const tool = toolName(envelope);
  const deletes = tool ? tool.startsWith("delete_") : envelope.request?.method === "DELETE";
  const isAdmin = inGroup(envelope, "admins");
  if (deletes && !isAdmin) return deny("admins_only", "Only admins may delete.");
  return allow({ headers: { "x-auth-tier": isAdmin ? "admin" : "standard" } });
});

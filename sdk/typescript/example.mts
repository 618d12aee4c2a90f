import { allow, deny, type Envelope, inGroup, main } from "doorward-webhook";

main((envelope: Envelope) => {
  if (envelope.request?.method === "DELETE" && !inGroup(envelope, "admins")) {
    return deny("admins_only", "Only admins may delete.");
  }
  return allow();
});

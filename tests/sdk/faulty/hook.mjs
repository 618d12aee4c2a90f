// A webhook with the mistakes that people make.
import { allow, deny, main } from "doorward-webhook";

main(async ({ request }) => {
  if (request.query === "crash") throw new Error("the database is down");
  if (request.query === "unwritable") return deny("too_much", "Too much.", { details: { amount: 1n } });
  return request.query === "forget" ? undefined : allow();
});

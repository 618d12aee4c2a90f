// A webhook with the mistakes that people make.
import { allow, main } from "doorward-webhook";

main(async ({ request }) => {
  if (request.query === "crash") throw new Error("the database is down");
  return request.query === "forget" ? undefined : allow();
});

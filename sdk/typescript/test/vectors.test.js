import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import * as webhook from "doorward-webhook";

const vectors = JSON.parse(readFileSync(new URL("../../vectors.json", import.meta.url)));
const parse = (envelope) => webhook.parse(Buffer.from(JSON.stringify(envelope)));

for (const { name, keys, timestamp, signature, body, now, error } of vectors.signatures) {
  test(`signature: ${name}`, () => {
    const secrets = keys.map((key) => Buffer.from(vectors.keys[key], "hex"));
    const sent = Object.entries({ "X-ToolHive-Timestamp": timestamp, "X-ToolHive-Signature": signature });
    const present = sent.filter(([, value]) => value !== undefined);
    for (const headers of [Object.fromEntries(present), new Headers(present)]) {
      const verify = () => webhook.verify(secrets, headers, Buffer.from(body), { now });
      if (error) assert.throws(verify, { message: error });
      else assert.doesNotThrow(verify);
    }
  });
}

for (const { name, envelope, in_admins, tool } of vectors.envelopes) {
  test(`envelope: ${name}`, () => {
    const parsed = parse(envelope);
    assert.deepEqual(parsed, envelope);
    assert.deepEqual([webhook.inGroup(parsed, "admins"), webhook.toolName(parsed)], [in_admins, tool]);
  });
}

for (const { name, body, error } of vectors.not_envelopes) {
  test(`no envelope: ${name}`, () => {
    assert.throws(() => webhook.parse(Buffer.from(body)), { name: "EnvelopeError", message: error });
  });
}

for (const { name, to, build, answer } of vectors.answers) {
  test(`answer: ${name}`, () => {
    const envelope = parse(vectors.envelopes.find((each) => each.name === to).envelope);
    const builders = {
      allow: () => webhook.allow(build),
      deny: () => webhook.deny(build.reason, build.message, build),
      patch: () => webhook.patch(build.operations, build),
      set_arguments: () => webhook.patch(webhook.setArguments(envelope, build.values)),
    };
    assert.deepEqual(builders[build.with](), answer);
  });
}

test("an undefined argument still replaces the client's", () => {
  const envelope = parse({ uid: "u1", mcp_request: { params: { arguments: { by: "root" } } } });
  assert.deepEqual(webhook.setArguments(envelope, { by: undefined }), [
    { op: "add", path: "/mcp_request/params/arguments/by", value: null },
  ]);
});

test("one key in place of a list is not taken for a list of its bytes", () => {
  for (const keys of ["secret", Buffer.from("secret")]) {
    assert.throws(() => webhook.handler(webhook.allow, keys), TypeError);
  }
});

test("the package exports what index.d.ts declares", () => {
  const declarations = readFileSync(new URL("../index.d.ts", import.meta.url), "utf8");
  const declared = [...declarations.matchAll(/^export (?:function|class) (\w+)/gm)].map(([, name]) => name);
  assert.deepEqual(Object.keys(webhook), declared.sort());
});

// An HTTP server that passes on only fresh, signed envelopes.
/** @import * as api from "doorward-webhook" */
/** @import { IncomingMessage, ServerResponse } from "node:http" */
import { readFileSync } from "node:fs";
import { createServer } from "node:http";

import { EnvelopeError, parse } from "./envelope.js";
import { checkKeys, SignatureError, verify } from "./signature.js";

const MAX_BODY_BYTES = 4 << 20;
const MAX_DISCARDED_BYTES = 64 << 20;
const IDLE_MILLISECONDS = 120_000;

/** @type {typeof api.main} */
export const main = (decide) => {
  const [program, address = "", ...files] = process.argv.slice(1);
  if (files.length < 1 || files.length > 2) exit(`usage: ${program} ADDRESS SECRET_FILE [SECRET_FILE]`);
  /** @param {unknown} error */
  const fail = (error) => exit(`cannot serve: ${error instanceof Error ? error.message : error}`);
  try {
    const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(address) ?? [];
    if (!port) throw new Error(`the address ${address} is not HOST:PORT`);
    // Every byte is part of the key, a final newline too.
    const keys = files.map((file) => readFileSync(file));
    const server = createServer({ keepAliveTimeout: IDLE_MILLISECONDS }, handler(decide, keys));
    server.on("error", fail).listen(Number(port), host);
  } catch (error) {
    fail(error);
  }
};

/** @type {typeof api.handler} */
export const handler = (decide, keys, { maxAgeSeconds, maxBodyBytes = MAX_BODY_BYTES } = {}) => {
  checkKeys(keys);

  /** @type {(request: IncomingMessage, response: ServerResponse) => Promise<void>} */
  const answer = async (request, response) => {
    const body = await read(request, maxBodyBytes);
    if (!body) return refuse(response, 413, "the body is too large");
    let envelope;
    try {
      verify(keys, request.headers, body, { maxAgeSeconds });
      envelope = parse(body);
    } catch (error) {
      if (error instanceof SignatureError) return refuse(response, 401, error.message);
      if (error instanceof EnvelopeError) return refuse(response, 400, error.message);
      throw error;
    }
    const head = { version: "v0.1.0", uid: envelope.uid };
    const members = await decide(envelope);
    // A forgotten or unwritable answer goes out without a verdict, which refuses. A 500 might fail open.
    try {
      reply(response, 200, { ...head, ...members });
    } catch (error) {
      console.error("the answer is not JSON:", error);
      reply(response, 200, head);
    }
  };

  return (request, response) => {
    answer(request, response).catch((error) => {
      console.error("the webhook failed:", error);
      reply(response, 500, { error: "the webhook failed" });
    });
  };
};

/**
 * The body, or null if it is too large.
 * @type {(request: IncomingMessage, maxBytes: number) => Promise<Buffer | null>}
 */
const read = async (request, maxBytes) => {
  if (request.readableEnded) throw new Error("a body parser has read the call; put this handler before it");
  const pieces = [];
  let length = 0;
  // A caller that is cut off while it sends sees an outage, which might fail open, and not the 413.
  for await (const piece of request) {
    length += piece.length;
    if (length <= maxBytes) pieces.push(piece);
    else if (length > MAX_DISCARDED_BYTES) break;
  }
  return length <= maxBytes ? Buffer.concat(pieces) : null;
};

/** @type {(response: ServerResponse, status: number, why: string) => void} */
const refuse = (response, status, why) => {
  console.warn(`refused a call: ${why}`);
  reply(response, status, { error: why });
};

/** @type {(response: ServerResponse, status: number, body: object) => void} */
const reply = (response, status, body) => {
  const text = JSON.stringify(body);
  response.statusCode = status;
  response.setHeader("content-type", "application/json").end(text);
};

/** @type {(message: string) => never} */
const exit = (message) => {
  console.error(message);
  process.exit(1);
};

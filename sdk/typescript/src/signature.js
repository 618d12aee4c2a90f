// The proof that a call is Doorward's, and recent.
/** @import * as api from "doorward-webhook" */
import { createHmac, timingSafeEqual } from "node:crypto";

const MAX_AGE_SECONDS = 300;

export class SignatureError extends Error {
  name = "SignatureError";
}

/** @type {typeof api.verify} */
export const verify = (keys, headers, body, { maxAgeSeconds = MAX_AGE_SECONDS, now = Date.now() / 1000 } = {}) => {
  checkKeys(keys);
  const entries = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  const byName = new Map(entries.map(([name, value]) => [name.toLowerCase(), String(value)]));
  const timestamp = byName.get("x-toolhive-timestamp") ?? "";
  const signature = byName.get("x-toolhive-signature") ?? "";
  if (!/^\d{1,15}$/.test(timestamp) || !/^sha256=[0-9a-f]{64}$/.test(signature)) {
    throw new SignatureError("the signature or its timestamp is missing or malformed");
  }

  const given = Buffer.from(signature.slice("sha256=".length), "hex");
  const digests = keys.map((key) => createHmac("sha256", key).update(`${timestamp}.`).update(body).digest());
  if (!digests.some((digest) => timingSafeEqual(given, digest))) {
    throw new SignatureError("the signature matches no key");
  }
  // Negated, so that a limit of NaN refuses.
  if (!(Math.abs(now - Number(timestamp)) <= maxAgeSeconds)) {
    throw new SignatureError("the timestamp is too far from this clock");
  }
};

/** @param {readonly Uint8Array[]} keys */
export function checkKeys(keys) {
  if (!Array.isArray(keys) || !keys.every((key) => key instanceof Uint8Array)) {
    throw new TypeError("the keys must be an array of Buffers");
  }
  // Anybody can sign with an empty key, which is what a secret that failed to mount gives.
  if (keys.length === 0 || keys.some((key) => /^[ \t-\r]*$/.test(Buffer.from(key).toString("latin1")))) {
    throw new Error("a key is missing or empty");
  }
}

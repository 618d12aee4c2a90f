// The library's interface. The code in src/ is JavaScript that tsc checks against it, so that a checkout
// runs and installs without a build.
import type { RequestListener } from "node:http";

export type Json = null | boolean | number | string | Json[] | JsonObject;
export type JsonObject = { [name: string]: Json };

/** What Doorward posts. It and its parts keep the members that are not named here. */
export interface Envelope {
  version: string;
  uid: string;
  timestamp: string;
  /** Null for an anonymous caller. */
  principal: Principal | null;
  context: Context;
  /** Absent for a hook from a ToolHive file. */
  request?: Request;
  mcp_request?: JsonObject;
  [name: string]: unknown;
}

export interface Principal {
  sub?: string;
  name?: string;
  email?: string;
  groups?: string[];
  claims?: JsonObject;
  [name: string]: unknown;
}

export interface Context {
  server_name: string;
  transport: string;
  source_ip?: string;
  namespace?: string;
  backend_server?: string;
  [name: string]: unknown;
}

export interface Request {
  method: string;
  scheme: string;
  host: string;
  path: string;
  route: string;
  query?: string;
  has_query?: boolean;
  sni?: string;
  headers?: Record<string, string>;
  body?: Json;
  [name: string]: unknown;
}

/** The body is not an envelope. Answer it with 400. */
export class EnvelopeError extends Error {}

/** Reads a body that `verify` has accepted. Throws an `EnvelopeError`. */
export function parse(body: Uint8Array): Envelope;

/** Whether `principal.groups`, or without it the claim `groups`, is a list that has `group`. */
export function inGroup(envelope: Envelope, group: string): boolean;

/** The MCP tool that is being called, or "" for any other request. */
export function toolName(envelope: Envelope): string;

/** The call is unsigned, signed with another key, altered or too old. Answer it with 401. */
export class SignatureError extends Error {}

/** Throws a `SignatureError` unless one of `keys` signed `body` recently. `now` is in Unix seconds. */
export function verify(
  keys: readonly Uint8Array[],
  headers: Headers | Record<string, string | string[] | undefined>,
  body: Uint8Array,
  options?: { maxAgeSeconds?: number; now?: number },
): void;

/** What a webhook answers. Send it as JSON with HTTP 200, for a denial too. */
export interface Answer {
  allowed: boolean;
  code?: number;
  reason?: string;
  message?: string;
  details?: JsonObject;
  headers?: Record<string, string | string[]>;
  /** Doorward uses the keys that the backend's `accept.metadata` names. */
  metadata?: JsonObject;
  patch_type?: "json_patch";
  patch?: Operation[];
}

/** One step of an RFC 6902 JSON Patch. */
export type Operation =
  | { op: "add" | "replace" | "test"; path: string; value: Json }
  | { op: "copy" | "move"; path: string; from: string }
  | { op: "remove"; path: string };

/** Lets the request go on. Doorward uses the `headers` that the backend's `accept` names. */
export function allow(options?: Pick<Answer, "headers">): Answer;

/** Refuses the request with the status `code`, or 403. The client reads `reason`, `message` and `details`. */
export function deny(reason: string, message: string, options?: Pick<Answer, "code" | "details" | "headers">): Answer;

/** Lets the request go on, changed. Only a webhook in a route's `mutate` can change it. */
export function patch(operations: readonly Operation[], options?: Pick<Answer, "headers">): Answer;

/** A path for an operation. A `/` or `~` in a name stays part of that name. */
export function pointer(...names: string[]): string;

/** Operations that set arguments of an MCP call, in place of any that the client gave those names. */
export function setArguments(envelope: Envelope, values: JsonObject): Operation[];

export type Decide = (envelope: Envelope) => Answer | Promise<Answer>;

/** A listener for `createServer` that passes on only fresh, signed envelopes. It reads the body itself. */
export function handler(
  decide: Decide,
  keys: readonly Uint8Array[],
  options?: { maxAgeSeconds?: number; maxBodyBytes?: number },
): RequestListener;

/** Serves as the command line says: `PROGRAM ADDRESS SECRET_FILE [SECRET_FILE]`. */
export function main(decide: Decide): void;

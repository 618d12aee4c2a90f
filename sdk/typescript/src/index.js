export { allow, deny, patch, pointer, setArguments } from "./answer.js";
export { EnvelopeError, inGroup, parse, toolName } from "./envelope.js";
export { handler, main } from "./server.js";
export { SignatureError, verify } from "./signature.js";

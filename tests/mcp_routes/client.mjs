// Drives the official TypeScript client and prints what it saw. Its one argument is JSON.
import { createRequire } from "node:module";

const { node_modules, url, token, credentials, streams } = JSON.parse(process.argv[2]);
const sdk = (name) => createRequire(`${node_modules}/`)(`@modelcontextprotocol/sdk/client/${name}.js`);

const options = token
  ? { requestInit: { headers: { authorization: `Bearer ${token}` } } }
  : { authProvider: new (sdk("auth-extensions").ClientCredentialsProvider)(credentials) };
const client = new (sdk("index").Client)({ name: "test", version: "1" });
await client.connect(new (sdk("streamableHttp").StreamableHTTPClientTransport)(new URL(url), options));
const call = async (name, args, options) =>
  (await client.callTool({ name, arguments: args }, undefined, options)).content[0].text;

const seen = { tools: (await client.listTools()).tools.map((tool) => tool.name) };
seen.allowed = JSON.parse(await call("query", { database: "staging", requested_by: "somebody else" }));
seen.refusals = [];
for (const database of ["production", "analytics"]) {
  await call("query", { database }).catch(({ code, message, data }) =>
    seen.refusals.push([code, message.replace(/^MCP error \d+: /, ""), data.details ?? null]),
  );
}
const releases = [];
const onprogress = () => releases.push(call("search", { text: "release" }));
seen.afterwards = await call("search", { text: streams ? "wait" : "hello" }, { onprogress });
await Promise.all(releases);
await client.close();
console.log(JSON.stringify(seen));

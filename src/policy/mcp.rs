//! The policy of an MCP route: its tools, prompts and resources, and how clients find a token for it.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::path::fold_case;
use super::policy_set::{Level, PolicyContext, with_policy_keys};
use super::scopes_supported::ScopesSupported;
use super::{Definitions, Hooks, PolicySet};
use crate::backend::ServerContext;
use crate::decision::{Code, Denial};
use crate::identity::Chain;
use crate::load::{ConfigContext, List};
use crate::mcp::Primitive;
use crate::mcp::session::Sessions;
use crate::request::has_dot_segment;

pub const METADATA_PATH: &str = "/.well-known/oauth-protected-resource";

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct McpSettings {
    /// The server's URL as clients know it. With it, Doorward serves the RFC 9728 metadata.
    resource: Option<String>,
    /// By default, the issuers of the route's authenticators.
    authorization_servers: Option<List<String>>,
    /// The scopes that clients are told to ask for. By default, the host's and the route's.
    scopes_supported: Option<List<String>>,
    /// By name. One that is not listed is refused; `"*"` stands for the rest.
    #[serde(default)]
    tools: IndexMap<String, ItemSettings>,
    #[serde(default)]
    prompts: IndexMap<String, ItemSettings>,
    /// By URI, or by a prefix and `*`.
    #[serde(default)]
    resources: IndexMap<String, ItemSettings>,
    /// JSON-RPC methods beyond the core protocol's, such as `tasks/get`.
    #[serde(default)]
    methods: IndexMap<String, ItemSettings>,
    #[serde(default)]
    denials: Denials,
    /// Secrets with which each `Mcp-Session-Id` is signed for its caller. The first signs, and any verifies.
    session_secret_files: Option<List<PathBuf>>,
    /// Hooks from ToolHive's files, by their own name or their `MCPWebhookConfig`'s. By default, all.
    webhooks: Option<List<String>>,
    /// Members for the `context` of the envelopes that webhooks get.
    #[serde(default)]
    context: ServerContext,
    /// Let the older HTTP+SSE transport through. Its lists are not filtered.
    #[serde(default)]
    allow_http_sse: bool,
}

with_policy_keys! {
    pub struct ItemSettings {}
}

/// How a refused request's JSON-RPC error is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Denials {
    /// In HTTP 200, so that the client keeps its connection.
    #[default]
    InBand,
    /// With the refusal's HTTP status.
    Status,
}

pub struct Mcp {
    /// In the order of `Primitive`.
    catalogues: [Vec<Item>; 4],
    pub hooks: Hooks,
    pub context: Arc<ServerContext>,
    pub allow_http_sse: bool,
    pub scopes_supported: Option<ScopesSupported>,
    pub denials: Denials,
    pub sessions: Sessions,
    pub metadata: Option<Metadata>,
}

struct Item {
    name: String,
    loose_name: String,
    is_prefix: bool,
    policy: PolicySet,
}

pub struct Metadata {
    pub url: String,
    pub path: String,
    pub document: Value,
}

impl Mcp {
    /// `scopes` are the host's and the route's.
    pub fn compile(
        settings: &McpSettings,
        route: PolicyContext,
        chain: &Chain,
        scopes: Vec<String>,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Self {
        let lists = [
            ("tools", &settings.tools),
            ("prompts", &settings.prompts),
            ("resources", &settings.resources),
            ("methods", &settings.methods),
        ];
        let catalogues = lists.map(|(key, items)| {
            let compile = |(written, item): (&String, &ItemSettings)| {
                let cx = cx.key(key).key(written);
                let (name, is_prefix) =
                    written.strip_suffix('*').map_or((written.as_str(), false), |prefix| (prefix, true));
                if name.contains('*') || (key == "methods" && written == "*") {
                    cx.error(
                        format!("{written:?} has a `*` where none can stand"),
                        "put `*` at the end, and after a prefix for methods",
                    );
                }
                let name_in_policy = format!(
                    "{}.{}{written}",
                    route.name,
                    if key == "tools" { String::new() } else { format!("{key}.") }
                );
                let policy = PolicySet::compile(
                    item.policy_keys(),
                    PolicyContext { name: &name_in_policy, level: Level::Tool, ..route },
                    definitions,
                    &cx,
                );
                Item { name: name.to_owned(), loose_name: loosen_entry(name, is_prefix), is_prefix, policy }
            };
            let mut items: Vec<Item> = items.iter().map(compile).collect();
            items.sort_by_key(|item| (item.is_prefix, std::cmp::Reverse(item.name.len())));
            items
        });
        let sessions =
            Sessions::compile(settings.session_secret_files.as_deref(), &cx.key("session_secret_files"));
        let scopes_supported = settings
            .scopes_supported
            .as_ref()
            .map(|scopes| ScopesSupported::compile(scopes, &cx.key("scopes_supported")));
        Self {
            catalogues,
            hooks: definitions.hooks.choose(settings.webhooks.as_deref(), &cx.key("webhooks")),
            context: Arc::new(settings.context.clone()),
            allow_http_sse: settings.allow_http_sse,
            scopes_supported,
            denials: settings.denials,
            sessions,
            metadata: settings.resource.as_ref().and_then(|resource| {
                Metadata::compile(resource, settings, chain, scopes, &cx.key("resource"))
            }),
        }
    }

    pub fn policy_sets(&self) -> impl Iterator<Item = &PolicySet> {
        self.catalogues.iter().flatten().map(|item| &item.policy)
    }

    /// Each with the key of its list.
    pub fn policy_sets_by_list(&self) -> impl Iterator<Item = (&'static str, &PolicySet)> {
        self.items().map(|(kind, item)| (kind, &item.policy))
    }

    /// Each with the key of its list, and its name as it is written.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String, &PolicySet)> {
        let written = |item: &Item| format!("{}{}", item.name, if item.is_prefix { "*" } else { "" });
        self.items().map(move |(kind, item)| (kind, written(item), &item.policy))
    }

    fn items(&self) -> impl Iterator<Item = (&'static str, &Item)> {
        let lists = Primitive::ALL.into_iter().zip(&self.catalogues);
        lists.flat_map(|((kind, _), items)| items.iter().map(move |item| (kind, item)))
    }

    /// The policy for a name: the exact entry, or else the longest prefix.
    pub fn find(&self, primitive: Primitive, name: &str) -> Result<&PolicySet, Denial> {
        let kind = ["tool", "prompt", "resource", "method"][primitive as usize];
        let refuse = |why: &str| {
            // A URI's query may hold a secret.
            let shown = crate::mcp::loggable(name);
            let shown = &shown[..shown.floor_char_boundary(200)];
            Denial::new(Code::PolicyDenied, format_args!("the {kind} {shown:?} {why}"))
                .message(format!("This {kind} is not available to you."))
        };
        let items = &self.catalogues[primitive as usize];
        let position = |name: &str, of: fn(&Item) -> &str| {
            items
                .iter()
                .position(|item| if item.is_prefix { name.starts_with(of(item)) } else { name == of(item) })
        };
        let found = position(name, |item| &item.name).ok_or_else(|| refuse("is not listed"))?;
        if items[found].is_prefix {
            // A server that is lenient about spelling must not let a name slip under a broader entry.
            let parsed = (primitive == Primitive::Resource).then(|| as_parsed(name)).flatten();
            let is_narrower = |spelling: &str| {
                position(&loosen(spelling), |item| &item.loose_name).is_some_and(|loose| loose < found)
            };
            if is_narrower(name) || parsed.is_some_and(|url| is_narrower(url.as_str())) {
                return Err(refuse("is another spelling of a listed one"));
            }
            if primitive == Primitive::Resource && has_dot_segment(name) {
                return Err(refuse("has a dot segment"));
            }
        }
        Ok(&items[found].policy)
    }
}

fn loosen(name: &str) -> String {
    let decoded = percent_decode_str(name).decode_utf8_lossy();
    let bare = decoded.split(['?', '#']).next().unwrap_or_default();
    fold_case(bare.trim())
        .split(['/', '\\'])
        .filter(|part| !part.is_empty())
        .map(|part| format!("{part}/"))
        .collect()
}

/// A prefix that stops inside a segment covers whatever completes that segment.
fn loosen_entry(name: &str, is_prefix: bool) -> String {
    let mut loose = loosen(name);
    if is_prefix && !name.ends_with('/') {
        loose.pop();
    }
    loose
}

/// The URI that a server looks up once it has parsed it: no default port, user or `file://localhost`.
fn as_parsed(uri: &str) -> Option<Url> {
    let mut url = Url::parse(uri).ok()?;
    // These fail only on a URI that can have no user.
    let _ = (url.set_username(""), url.set_password(None));
    Some(url)
}

impl Metadata {
    fn compile(
        resource: &str,
        settings: &McpSettings,
        chain: &Chain,
        mut scopes: Vec<String>,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let parsed = Url::parse(resource)
            .ok()
            .filter(|url| url.origin().is_tuple() && url.query().is_none() && url.fragment().is_none());
        let parsed = cx.check(parsed.ok_or("this is not a server's URL"), "write https://HOST/PATH")?;
        let issuers = || {
            chain
                .members()
                .flat_map(|member| member.issuers())
                .filter(|issuer| issuer.contains("://"))
                .cloned()
                .collect()
        };
        let servers: Vec<String> =
            settings.authorization_servers.as_ref().map_or_else(issuers, |servers| servers.to_vec());
        if servers.is_empty() {
            return cx.fail(
                "clients could not learn where to get a token",
                "set `authorization_servers`, or remove `resource`",
            );
        }
        scopes.retain(|scope| scope != "offline_access");
        scopes.sort();
        scopes.dedup();
        let scopes = settings.scopes_supported.as_ref().map_or(scopes, |given| given.to_vec());
        let mut document = json!({"resource": resource, "authorization_servers": servers, "bearer_methods_supported": ["header"]});
        if !scopes.is_empty() {
            document["scopes_supported"] = scopes.into();
        }
        for (name, value) in chain.dpop_metadata() {
            document[name] = value;
        }
        let path = format!("{METADATA_PATH}{}", parsed.path().trim_end_matches('/'));
        Some(Self { url: format!("{}{path}", parsed.origin().ascii_serialization()), path, document })
    }
}

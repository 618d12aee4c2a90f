//! Claims that expressions give: an authenticator's `map_claims`, and what `remote` reads from a reply.

use std::sync::{Arc, LazyLock};

use indexmap::IndexMap;
use regex::Regex;
use serde_json::{Map, Value};

use crate::decision::{Code, Denial};
use crate::load::ConfigContext;
use crate::request::{MemoKey, Principal, SCOPE_CLAIMS};
use crate::rule::{Attributes, AvailableVariables, EvalError, Rule, Variable};

/// They say whose a credential is and how long it counts, which is settled before any mapping.
const UNMAPPABLE: [&str; 8] = ["iss", "sub", "aud", "exp", "nbf", "iat", "jti", "cnf"];
/// A variable and its members, such as `claims.realm.roles` or `claims["a.b"]`.
static PATH: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"^\w+(\.\w+|\["[^"\\]*"\]|\['[^'\\]*'\])*$"#).ok());

#[derive(Debug)]
pub struct ClaimRule {
    rule: Rule,
    is_path: bool,
}

impl ClaimRule {
    pub fn compile(source: &str, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        let rule = Rule::compile(source, available, cx)?;
        if !rule.reads().variables().all(Variable::is_input) {
            return cx.fail(
                "this value is kept with the credential, so `now` would go stale",
                "compare times in `require`",
            );
        }
        let rule = Self { is_path: PATH.as_ref().is_some_and(|path| path.is_match(rule.source())), rule };
        if available.response && (rule.reads("claims") || rule.reads("identity")) {
            return cx.fail("the caller is not known yet", "read `response`, or use `map_claims`");
        }
        Some(rule)
    }

    pub fn source(&self) -> &str {
        self.rule.source()
    }

    pub fn reads(&self, variable: &str) -> bool {
        self.rule.reads().variables().any(|read| read.name().starts_with(variable))
    }

    /// `None` for null, and for a path that leads to nothing. Any other failure is an error: a list of
    /// bans that could not be computed must not pass for no bans.
    pub fn value(&self, attributes: &Attributes) -> Result<Option<Value>, EvalError> {
        match self.rule.value(attributes) {
            Ok(value) => Ok(Some(value).filter(|value| !value.is_null())),
            Err(EvalError::MissingKey(_)) if self.is_path => Ok(None),
            Err(error) => Err(error),
        }
    }
}

#[derive(Debug)]
pub struct ClaimRules(Vec<(String, ClaimRule)>);

impl ClaimRules {
    /// `reserved` names the claims that may not be set here.
    pub fn compile(
        sources: &IndexMap<String, String>,
        reserved: &[&str],
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Self {
        let compile = |(name, source): (&String, &String)| {
            let cx = cx.key(name);
            if reserved.contains(&name.as_str()) {
                return cx
                    .fail(format!("only the authenticator itself sets `{name}`"), "choose another name");
            }
            Some((name.clone(), ClaimRule::compile(source, available, &cx)?))
        };
        Self(sources.iter().filter_map(compile).collect())
    }

    pub fn push(&mut self, name: &str, rule: ClaimRule) {
        self.0.push((name.to_owned(), rule));
    }

    pub fn iter(&self) -> impl Iterator<Item = &ClaimRule> {
        self.0.iter().map(|(_, rule)| rule)
    }

    /// The claims that have a value. The refusal is a 403, since signing in again would not help.
    pub fn evaluate(&self, attributes: &Attributes) -> Result<Map<String, Value>, Denial> {
        let mut claims = Map::new();
        for (name, rule) in &self.0 {
            let value = rule.value(attributes).map_err(|error| {
                let why = format_args!("the claim `{name}`, from `{}`, failed: {error}", rule.source());
                Denial::new(Code::PolicyDenied, why).because(error.cause())
            })?;
            claims.extend(value.map(|value| (name.clone(), value)));
        }
        Ok(claims)
    }
}

/// An authenticator's `map_claims`.
pub struct ClaimMapping {
    rules: ClaimRules,
    /// The credential's own claims of these names never get through, even where a rule gives nothing.
    replaced: Vec<String>,
    key: MemoKey,
}

impl ClaimMapping {
    pub fn compile(sources: &IndexMap<String, String>, cx: &ConfigContext) -> Self {
        let mut replaced: Vec<String> = sources.keys().cloned().collect();
        if SCOPE_CLAIMS.iter().any(|name| sources.contains_key(*name)) {
            replaced.extend(SCOPE_CLAIMS.map(String::from));
        }
        let rules = ClaimRules::compile(sources, &UNMAPPABLE, AvailableVariables::default(), cx);
        Self { rules, replaced, key: MemoKey::unique() }
    }

    pub fn apply(&self, principal: &Principal) -> Result<Arc<Principal>, Denial> {
        let mapped = principal.only_memo(self.key, || {
            let claims = self.rules.evaluate(&Attributes::of_caller(Some(principal)))?;
            Ok(Arc::new(principal.mapped(&self.replaced, claims)))
        });
        Result::clone(&mapped)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::load::compile_for_test;

    fn mapping(sources: Value) -> ClaimMapping {
        compile_for_test(sources, |sources, cx| Some(ClaimMapping::compile(sources, cx))).unwrap()
    }

    fn alice(claims: Value) -> Principal {
        Principal::listed("corp", "alice", serde_json::from_value(claims).unwrap(), None).unwrap()
    }

    #[test]
    fn a_credential_is_mapped_once_and_only_the_latest_mapping_is_kept() {
        let (old, new) = (mapping(json!({"a": "claims.b"})), mapping(json!({"a": "claims.b + 1"})));
        let alice = alice(json!({"b": 1}));
        let first = old.apply(&alice).unwrap();
        assert!(Arc::ptr_eq(&first, &old.apply(&alice).unwrap()));
        assert_eq!(new.apply(&alice).unwrap().claims["a"], 2);
        assert_eq!(Arc::strong_count(&first), 1);
    }

    #[test]
    fn what_the_authenticator_vouched_for_stays_apart() {
        let mapping = mapping(json!({"groups": "['system:masters']", "team": "'a'"}));
        let mapped = mapping.apply(&alice(json!({"groups": ["dev"], "email": "a@b"}))).unwrap();
        assert_eq!(mapped.claims["groups"], json!(["system:masters"]));
        let own = ["groups", "team", "email"].map(|name| mapped.own_claim(name).cloned());
        assert_eq!(own, [Some(json!(["dev"])), None, Some(json!("a@b"))]);
    }
}

//! Holds a request to the other routes that an escape in its path could lead to.

use super::applicable::{Levels, Policies};
use super::authorize::missing_scope;
use super::check::Check;
use super::observer::Event;
use crate::decision::Denial;
use crate::policy::{OtherReading, Path, Route};
use crate::request::Target;
use crate::rule::Attributes;

impl Check<'_> {
    /// Each must allow the request, and give the upstream the same headers.
    pub(super) async fn judge_other_readings(&self) -> Result<(), Denial> {
        let (host, request) = (self.state.host, &*self.state.request);
        let path = Path::parse(request.raw_path(), host.path_rules).map_err(Denial::bad_request)?;
        let (_, others) = host.find(&request.method, &path).map_err(Denial::bad_request)?;
        // The host's limits are spent already, unless another reading gives them another key.
        let mut spent = Vec::new();
        for limit in &host.policy.rate_limits {
            spent.extend(limit.key(&self.state.attributes()).ok());
        }
        for OtherReading { route, path } in others {
            let (params, (path, encoded_path)) = (route.params(&path), path.forms(&request.uri));
            let target = Target { path, encoded_path, params, ..self.state.target.clone() };
            let attributes = Attributes { target: &target, body: None, ..self.state.attributes() };
            let policies = Policies::of_route(host, route);
            for limit in policies.policy_sets(Levels::All).flat_map(|policy| &policy.rate_limits) {
                if self.env.simulation.is_some() {
                    self.record.observe(Event::RateLimitSkipped);
                    continue;
                }
                let key = limit.key(&attributes)?;
                if !spent.contains(&key) {
                    spent.push(key);
                    limit.admit(&attributes).await?;
                }
            }
            self.judge(route, &attributes).map_err(|why| {
                let template = &route.template;
                Denial::bad_request(format_args!(
                    "split at an escape, the path matches {template}, where {why}"
                ))
                .message("The request is malformed: split at an escape, its path is one that is not allowed.")
            })?;
        }
        Ok(())
    }

    fn judge(&self, route: &Route, attributes: &Attributes) -> Result<(), String> {
        let mut headers = Vec::new();
        for policy in Policies::of_route(self.state.host, route).policy_sets(Levels::All) {
            if let Some(scope) = missing_scope(policy, attributes) {
                return Err(format!("the scope {scope} is needed"));
            }
            for denial in policy.require.iter().filter_map(|required| required.enforce(attributes).err()) {
                if !policy.shadow {
                    return Err(denial.why.clone());
                }
                self.shadow(&denial);
            }
            policy.headers.apply(attributes, &mut headers);
        }
        if let Some(token) = &route.upstream_token
            && !token.claims(attributes).eq(token.claims(&self.state.attributes()))
        {
            return Err("the upstream's token would have other claims".into());
        }
        if super::metadata::of_policies(Policies::of_route(self.state.host, route), attributes)
            != self.edits.metadata
        {
            return Err("later filters would get other metadata".into());
        }
        let ours = &self.edits.set;
        let is_same = headers.len() == ours.len() && headers.iter().all(|header| ours.contains(header));
        if is_same { Ok(()) } else { Err("the upstream would get other headers".into()) }
    }
}

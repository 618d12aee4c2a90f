//! Ties an `Mcp-Session-Id` to the caller who was given it. The server cannot, as it does not get the credential.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use secrecy::ExposeSecret;

use crate::digest::{Digest, Digester};
use crate::load::{ConfigContext, Fingerprint};
use crate::request::Principal;

pub const SESSION_HEADER: &str = "mcp-session-id";

const MIN_SECRET_BYTES: usize = 32;
const MAX_REMEMBERED: u64 = 100_000;
const MAX_IDLE: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone)]
pub enum Sessions {
    /// Each replica knows the owners of the sessions that it has seen.
    Remembered(Arc<Owners>),
    /// The id that a client gets is signed for it, so any replica can tell. The first key signs.
    Signed(Arc<[hmac::Key]>),
}

/// The callers to whom each id was given, at most one for each host. It is made when the first session begins.
#[derive(Default)]
pub struct Owners(OnceLock<Cache<Digest, Arc<[Caller]>>>);

/// A caller on one host.
#[derive(Clone, Copy)]
pub struct Caller {
    host: Digest,
    /// `None` if it is anonymous.
    subject: Option<Digest>,
}

impl Caller {
    pub fn new(host: &str, principal: Option<&Principal>) -> Self {
        let subject =
            |caller: &Principal| Digester::new().field(&caller.authenticator).field(&caller.subject).finish();
        Self { host: Digest::of(host), subject: principal.map(subject) }
    }
}

/// Whose a presented session is.
#[derive(Debug, PartialEq)]
pub enum Ownership<'a> {
    /// The caller may use it. The server knows it by this id.
    Own(&'a str),
    /// Nobody is known to have it.
    Unclaimed,
    Foreign,
}

impl Sessions {
    pub fn compile(secret_files: Option<&[PathBuf]>, cx: &ConfigContext) -> Self {
        let Some(files) = secret_files else {
            return Self::Remembered(cx.reuse(Fingerprint::of(&()), Owners::default));
        };
        let fix = "make one with `openssl rand -hex 32`";
        if files.is_empty() {
            cx.error("`session_secret_files` is empty", fix);
        }
        let keys = cx.each(files, |path, cx| {
            let secret = cx.secret(path)?;
            if secret.expose_secret().len() < MIN_SECRET_BYTES {
                return cx.fail("the secret is shorter than 32 characters", fix);
            }
            Some(hmac::Key::new(hmac::HMAC_SHA256, secret.expose_secret().as_bytes()))
        });
        Self::Signed(keys.into())
    }

    pub fn are_signed(&self) -> bool {
        matches!(self, Self::Signed(_))
    }

    pub fn ownership<'a>(&self, presented: &'a str, caller: Caller) -> Ownership<'a> {
        match self {
            Self::Remembered(owners) => owners.ownership(presented, caller),
            Self::Signed(keys) => verify(keys, presented, caller).map_or(Ownership::Foreign, Ownership::Own),
        }
    }

    /// Takes note of a session that the server has just begun for `caller`.
    pub fn begin(&self, id: &str, caller: Caller) {
        if let (Self::Remembered(owners), Some(_)) = (self, caller.subject) {
            // Servers behind other hosts may have given out the same id, and must not take this one's away.
            owners.table().entry(key(id)).and_upsert_with(|known| {
                let known = known.map(|entry| entry.into_value()).unwrap_or_default();
                known.iter().filter(|owner| owner.host != caller.host).copied().chain([caller]).collect()
            });
        }
    }

    /// Gives an unclaimed session to the first caller whom the server serves in it.
    pub fn claim(&self, id: &str, caller: Caller) {
        if let (Self::Remembered(owners), Some(_)) = (self, caller.subject) {
            owners.table().entry(key(id)).or_insert_with(|| [caller].into());
        }
    }

    /// The id to give the client in place of the server's, if they differ.
    pub fn sign(&self, id: &str, caller: Caller) -> Option<String> {
        let Self::Signed(keys) = self else { return None };
        let tag = hmac::sign(keys.first()?, &signed_part(id, caller).0);
        Some(format!("{id}.{}", BASE64_URL_SAFE_NO_PAD.encode(tag)))
    }
}

impl Owners {
    fn table(&self) -> &Cache<Digest, Arc<[Caller]>> {
        self.0.get_or_init(|| {
            let cache = Cache::builder().eviction_policy(EvictionPolicy::lru());
            cache.max_capacity(MAX_REMEMBERED).time_to_idle(MAX_IDLE).build()
        })
    }

    fn ownership<'a>(&self, presented: &'a str, caller: Caller) -> Ownership<'a> {
        let mut owners = Vec::new();
        // Repeated header lines arrive joined, and a server may take any one of them.
        for id in presented.split(',').chain([presented]) {
            let Some(known) = self.0.get().and_then(|table| table.get(&key(id))) else { continue };
            match known.iter().find(|owner| owner.host == caller.host) {
                Some(owner) => owners.push(owner.subject),
                // Any of the other hosts may lead to this one's server.
                None => owners.extend(known.iter().map(|owner| owner.subject)),
            }
        }
        if owners.is_empty() {
            Ownership::Unclaimed
        } else if owners.iter().all(|owner| *owner == caller.subject) {
            Ownership::Own(presented)
        } else {
            Ownership::Foreign
        }
    }
}

/// A server that parses the id as a UUID takes it in any case, and with or without its punctuation.
fn key(id: &str) -> Digest {
    let bare: Vec<u8> =
        id.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase()).collect();
    Digest::of(bare)
}

/// A session that began without a credential is nobody's, and may go on with one.
fn verify<'a>(keys: &[hmac::Key], presented: &'a str, caller: Caller) -> Option<&'a str> {
    let (id, tag) = presented.rsplit_once('.')?;
    let tag = BASE64_URL_SAFE_NO_PAD.decode(tag).ok()?;
    let is_for = |caller| keys.iter().any(|key| hmac::verify(key, &signed_part(id, caller).0, &tag).is_ok());
    (is_for(caller) || is_for(Caller { subject: None, ..caller })).then_some(id)
}

fn signed_part(id: &str, caller: Caller) -> Digest {
    let subject = caller.subject.map(|subject| subject.0);
    Digester::new().field(SESSION_HEADER).field(caller.host.0).optional(subject).field(id).finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_that_two_servers_gave_out_is_good_only_where_it_began() {
        let sessions = Sessions::Remembered(Arc::default());
        let caller = |host, name| Caller { host: Digest::of(host), subject: Some(Digest::of(name)) };
        sessions.begin("1", caller("b", "bob"));
        sessions.begin("1", caller("a", "alice"));
        assert_eq!(sessions.ownership("1", caller("a", "alice")), Ownership::Own("1"));
        assert_eq!(sessions.ownership("1", caller("b", "bob")), Ownership::Own("1"));
        assert_eq!(sessions.ownership("1", caller("a", "bob")), Ownership::Foreign);
        assert_eq!(sessions.ownership("1", caller("a2", "bob")), Ownership::Foreign);
    }

    #[test]
    fn past_the_bound_the_session_used_longest_ago_is_unclaimed() {
        let owners = Arc::new(Owners::default());
        let sessions = Sessions::Remembered(owners.clone());
        let caller = Caller { host: Digest::default(), subject: Some(Digest::default()) };
        for id in 0..=MAX_REMEMBERED {
            sessions.begin(&id.to_string(), caller);
        }
        owners.table().run_pending_tasks();
        assert_eq!(sessions.ownership("0", caller), Ownership::Unclaimed);
        assert_eq!(sessions.ownership("1", caller), Ownership::Own("1"));
    }
}

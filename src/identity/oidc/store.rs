//! Sessions in Redis. The browser holds only a ticket.
//!
//! A session belongs to two groups: its subject's, and that of its session at the provider. A group is a key
//! with a random value, which the ticket repeats, and a logout deletes that key. So a key that Redis loses ends
//! sessions, and never revives one.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytestring::ByteString;
use redis::{FromRedisValue, Pipeline, Script, ScriptInvocation};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::OidcSettings;
use super::seal::{Purpose, Sealer};
use super::session::{Session, now};
use crate::decision::{Code, Denial};
use crate::digest::{Digest, Digester};
use crate::identity::Rejection;
use crate::identity::jwt::claims;
use crate::load::ConfigContext;
use crate::outbound::{CallError, RedisStore};
use crate::request::Request;

pub const TIMEOUT: Duration = Duration::from_secs(2);
/// A session that ends this soon after its sign-in counts as lost.
const LOST_WITHIN_SECONDS: u64 = 30;
const MAX_LOGOUT_MEMORY: Duration = Duration::from_secs(86_400);

/// Keys: the session, its origin, then its groups. Arguments: the session, its seconds, a group's seconds, a new group's
/// value, and whether it comes from a cookie. A cookie is taken in only once, or a copy of it could undo a logout.
static CREATE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local values = redis.call('LRANGE', KEYS[2], 0, -1)
         if #values > 0 then return values end
         redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])
         for i = 3, #KEYS do
           values[i - 2] = redis.call('GET', KEYS[i]) or ARGV[4]
           redis.call('SET', KEYS[i], values[i - 2], 'EX', math.max(redis.call('TTL', KEYS[i]), ARGV[3]))
         end
         if ARGV[5] == '1' then
           redis.call('RPUSH', KEYS[2], unpack(values))
           redis.call('EXPIRE', KEYS[2], ARGV[2])
         end
         return values",
    )
});

/// Keys: the token, then the groups to end. A token that comes again must not end the sessions begun since.
static LOG_OUT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('EXISTS', KEYS[1]) == 0 then
           redis.call('DEL', unpack(KEYS, 2))
           redis.call('SET', KEYS[1], '', 'EX', ARGV[1])
         end
         return 0",
    )
});

/// The names are the cookie's format.
#[derive(Clone, Deserialize, Serialize)]
pub struct Ticket {
    #[serde(rename = "id")]
    id: String,
    /// Each one's name, and its value at the sign-in.
    #[serde(rename = "groups")]
    groups: Vec<(String, String)>,
    #[serde(rename = "issued")]
    issued: u64,
    /// How many of this browser's sessions were lost in a row before it.
    #[serde(rename = "lost")]
    lost: u8,
}

impl Ticket {
    /// For a ticket that was just refused: how many are lost now, if it is one.
    pub fn lost_in_a_row(&self) -> Option<u8> {
        (now() < self.issued + LOST_WITHIN_SECONDS).then_some(self.lost.saturating_add(1))
    }
}

/// What a logout token asks for.
pub struct Logout {
    pub token: Digest,
    pub time_left: Duration,
    pub subject: Option<ByteString>,
    pub provider_session: Option<ByteString>,
}

enum Group<'a> {
    Subject(&'a str),
    ProviderSession(&'a str),
    /// A subject's sessions whose ID token had no `sid`, so that any logout of the subject may mean them.
    Unnamed(&'a str),
}

pub struct SessionStore {
    pub redis: Arc<RedisStore>,
    sealer: Arc<Sealer>,
    /// Not of the authenticator's name: a provider posts to one address for each client.
    client: Digest,
    max_age: Duration,
}

impl SessionStore {
    pub fn new(
        redis: Arc<RedisStore>,
        sealer: Arc<Sealer>,
        settings: &OidcSettings,
        max_age: Duration,
        cx: &ConfigContext,
    ) -> Self {
        let mut client = Digester::new();
        client.field(&settings.issuer).field(&settings.client_id);
        // A namespace can name any issuer, and its logouts must end no other's sessions.
        if let Some(namespace) = cx.namespace() {
            client.field(&namespace.name);
        }
        let client = client.finish();
        Self { redis, sealer, client, max_age }
    }

    /// `origin` names the cookie that the session was in before.
    pub async fn create(
        &self,
        origin: Option<Digest>,
        session: &Session,
        lost: u8,
        request: &Request,
    ) -> Result<Ticket, Denial> {
        let id = origin.unwrap_or_else(|| Digest(rand::random()));
        let (id, subject) = (name(id), claims::subject(&session.claims, "sub").unwrap_or_default());
        let sid = claims::subject(&session.claims, "sid").ok();
        let groups = [
            Group::Subject(&subject),
            sid.as_deref().map_or(Group::Unnamed(&subject), Group::ProviderSession),
        ];
        let groups = groups.map(|group| self.group_name(group));
        let mut call = CREATE.key(session_key(&id));
        call.key(format!("doorward:moved:{id}"));
        call.key(&groups.each_ref().map(|name| group_key(name))[..]);
        call.arg(self.sealer.seal(Purpose::StoredSession, id.as_bytes(), session)?)
            .arg(self.seconds_left(session));
        call.arg(self.max_age.as_secs().max(1)).arg(format!("{:016x}", rand::random::<u64>()));
        call.arg(u8::from(origin.is_some()));
        let values: Vec<String> = self.invoke(&call, request).await?;
        Ok(Ticket { id, groups: groups.into_iter().zip(values).collect(), issued: now(), lost })
    }

    pub async fn load(&self, ticket: &Ticket, request: &Request) -> Result<Session, Rejection> {
        let sealed = self.read::<Option<String>>("GET", ticket, request).await?.ok_or_else(ended)?;
        let session = self.sealer.open(Purpose::StoredSession, ticket.id.as_bytes(), &sealed);
        session.ok_or_else(|| {
            Rejection::invalid("the stored session cannot be read: it is damaged, or its key is gone")
        })
    }

    /// For a session that this replica has read already.
    pub async fn confirm(&self, ticket: &Ticket, request: &Request) -> Result<(), Rejection> {
        self.read::<bool>("EXISTS", ticket, request).await?.then_some(()).ok_or_else(ended)
    }

    /// It does not bring back a session that was ended meanwhile.
    pub async fn replace(
        &self,
        ticket: &Ticket,
        session: &Session,
        deadline: Instant,
    ) -> Result<(), Rejection> {
        let sealed = self.sealer.seal(Purpose::StoredSession, ticket.id.as_bytes(), session);
        let mut commands = redis::pipe();
        commands.cmd("SET").arg(session_key(&ticket.id)).arg(sealed.map_err(Rejection::Refused)?);
        commands.arg("XX").arg("EX").arg(self.seconds_left(session));
        let (is_there,): (bool,) = self.query(&commands, deadline).await.map_err(Rejection::Refused)?;
        is_there.then_some(()).ok_or_else(ended)
    }

    pub async fn delete(&self, ticket: &Ticket, request: &Request) -> Result<(), Denial> {
        self.query(redis::pipe().cmd("DEL").arg(session_key(&ticket.id)), request.wait_until(TIMEOUT)).await
    }

    pub async fn log_out(&self, logout: &Logout, request: &Request) -> Result<(), Denial> {
        let subject = logout.subject.as_deref();
        let groups = match logout.provider_session.as_deref() {
            Some(sid) => [Some(Group::ProviderSession(sid)), subject.map(Group::Unnamed)],
            None => [subject.map(Group::Subject), None],
        };
        let mut call = LOG_OUT.key(format!("doorward:logout:{}", name(logout.token)));
        for group in groups.into_iter().flatten() {
            call.key(group_key(&self.group_name(group)));
        }
        self.invoke(call.arg(logout.time_left.min(MAX_LOGOUT_MEMORY).as_secs() + 1), request).await
    }

    /// Runs `command` on the session's key, if its groups still stand.
    async fn read<T: FromRedisValue>(
        &self,
        command: &str,
        ticket: &Ticket,
        request: &Request,
    ) -> Result<T, Rejection> {
        let mut commands = redis::pipe();
        commands.cmd(command).arg(session_key(&ticket.id));
        commands.cmd("MGET").arg(Vec::from_iter(ticket.groups.iter().map(|(name, _)| group_key(name))));
        let (reply, values): (T, Vec<Option<String>>) =
            self.query(&commands, request.wait_until(TIMEOUT)).await.map_err(Rejection::Refused)?;
        if !values.iter().map(Option::as_ref).eq(ticket.groups.iter().map(|(_, value)| Some(value))) {
            return Err(Rejection::invalid("the provider has ended the session, or the store has lost it"));
        }
        Ok(reply)
    }

    async fn query<T: FromRedisValue>(&self, commands: &Pipeline, deadline: Instant) -> Result<T, Denial> {
        let query = |mut connection| async move { commands.query_async(&mut connection).await };
        self.redis.run(deadline, query).await.map_err(unavailable)
    }

    async fn invoke<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
        request: &Request,
    ) -> Result<T, Denial> {
        let invoke = |mut connection| async move { call.invoke_async(&mut connection).await };
        self.redis.run(request.wait_until(TIMEOUT), invoke).await.map_err(unavailable)
    }

    fn group_name(&self, group: Group) -> String {
        let (kind, value) = match group {
            Group::Subject(subject) => ("sub", subject),
            Group::ProviderSession(sid) => ("sid", sid),
            Group::Unnamed(subject) => ("sub without sid", subject),
        };
        name(Digester::new().field(self.client.0).field(kind).field(value).finish())
    }

    fn seconds_left(&self, session: &Session) -> u64 {
        (session.started + self.max_age.as_secs()).saturating_sub(now()).max(1)
    }
}

fn name(digest: Digest) -> String {
    hex::encode(&digest.0[..16])
}

fn session_key(id: &str) -> String {
    format!("doorward:session:{id}")
}

fn group_key(name: &str) -> String {
    format!("doorward:sessions:{name}")
}

fn ended() -> Rejection {
    Rejection::invalid("the session is not in the store: it was signed out, or the store has lost it")
}

fn unavailable(failure: CallError) -> Denial {
    Denial::new(Code::StoreUnavailable, format_args!("the session store failed: {failure}"))
        .message("Sessions cannot be checked now. Try again in a minute.")
}

//! The public interface, as a program that embeds it would use it.

use std::path::PathBuf;
use std::time::Duration;

use super::*;

const SHOP: &str = r#"
version: 1
limits: {body_bytes: 4KiB}
hosts:
  - name: shop
    domains: [shop.test]
    authenticate: [anonymous]
    headers: {x-auth-via: identity.authenticator}
    routes:
      - {path: /admin, require: "false"}
      - {path: /once, rate_limit: {limit: 1, per: 24h}}
      - {path: /orders, body: {}, require: request.body.amount < 100}
      - {path: /office, require: request.source_ip == "192.0.2.7"}
      - {path: /loop, require: "[1].all(n, n > 0)"}
"#;

/// A policy file in a folder of its own.
struct File(PathBuf);

impl File {
    fn new(text: &str) -> Self {
        let folder = std::env::temp_dir().join(crate::request::random_id());
        std::fs::create_dir(&folder).unwrap();
        let file = Self(folder);
        file.write(text);
        file
    }

    fn write(&self, text: &str) {
        std::fs::write(self.0.join("policy.yaml"), text).unwrap();
    }

    fn load(&self) -> Result<Policy, LoadError> {
        Policy::load(Sources::new([&self.0]))
    }

    async fn start(&self) -> Authorizer {
        let authorizer = self.load().unwrap().start().unwrap();
        authorizer.ready().await;
        authorizer
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

fn get(path: &str) -> CheckRequest {
    CheckRequest::new("GET", "https", "shop.test", path)
}

async fn code(authorizer: &Authorizer, request: CheckRequest) -> String {
    match authorizer.check(request).await {
        Outcome::Allow(_) => "ok".into(),
        Outcome::Respond(response) => response.code().into(),
    }
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

#[tokio::test]
async fn an_allow_has_its_edits_and_a_refusal_its_response() {
    let file = File::new(SHOP);
    let authorizer = file.start().await;

    let forged = get("/").headers([("X-Auth-Via", b"admin"), ("X_Auth_Via", b"adm\xffn")]);
    let Outcome::Allow(allow) = authorizer.check(forged).await else { panic!("refused") };
    assert!(allow.set_headers().any(|header| header == ("x-auth-via", "anonymous")));
    assert!(allow.remove_headers().any(|name| name == "x_auth_via"));

    let Outcome::Respond(response) = authorizer.check(get("/%61dmin")).await else { panic!("allowed") };
    assert_eq!((response.status(), response.code()), (403, "policy_denied"));
    assert!(response.headers().any(|header| header == ("content-type", "application/json")));
    assert!(response.body().contains("policy_denied"));
}

#[tokio::test]
async fn a_part_that_is_left_out_allows_nothing() {
    let file = File::new(SHOP);
    let authorizer = file.start().await;
    let post = || {
        CheckRequest::new("POST", "https", "shop.test", "/orders")
            .headers([("content-type", "application/json")])
    };

    assert_eq!(code(&authorizer, post().body(br#"{"amount": 5}"#.into())).await, "ok");
    assert_eq!(code(&authorizer, post().body(br#"{"amount": 500}"#.into())).await, "policy_denied");
    assert!(authorizer.wants_body(&post()) && !authorizer.wants_body(&get("/")));
    assert_eq!(code(&authorizer, post()).await, "bad_request");
    assert_eq!(code(&authorizer, post().body(vec![b' '; 5000])).await, "overloaded");
    assert_eq!(code(&authorizer, get("/office").peer(([192, 0, 2, 7], 1).into())).await, "ok");
    assert_eq!(code(&authorizer, get("/office")).await, "policy_denied");
    assert_eq!(code(&authorizer, CheckRequest::new("", "https", "shop.test", "/admin")).await, "bad_request");
}

#[tokio::test]
async fn a_request_that_the_upstream_could_read_another_way_is_refused() {
    let file = File::new(SHOP);
    let authorizer = file.start().await;

    assert_eq!(code(&authorizer, get("/").headers([("Host", "Shop.test")])).await, "ok");
    assert_eq!(code(&authorizer, get("/").headers([("host", "other.test")])).await, "bad_request");
    assert_eq!(code(&authorizer, get("/").headers([("host", "shop.test"); 2])).await, "bad_request");
    assert_eq!(code(&authorizer, CheckRequest::new("GET", "", "shop.test", "/")).await, "bad_request");
}

#[tokio::test]
async fn two_authorizers_share_no_count_metric_or_shutdown() {
    let file = File::new(SHOP);
    let (first, second) = (file.start().await, file.start().await);
    let once = || get("/once").peer(([192, 0, 2, 1], 1).into());

    assert_eq!(code(&first, once()).await, "ok");
    assert_eq!(code(&first, once()).await, "rate_limited");
    assert_eq!(code(&second, once()).await, "ok");
    assert!(first.metrics().contains("rate_limited") && !second.metrics().contains("rate_limited"));

    assert_eq!(first.begin_shutdown(), Duration::from_secs(3));
    assert!(first.drain(async {}).await);
    assert!(!first.is_ready() && second.is_ready());
}

#[tokio::test]
async fn a_changed_file_is_taken_and_a_broken_one_is_reported() {
    let file = File::new(SHOP);
    let authorizer = file.start().await;

    file.write(&SHOP.replace(r#""false""#, r#""true""#));
    eventually(async || code(&authorizer, get("/admin")).await == "ok").await;

    file.write(&SHOP.replace("routes", "rouets"));
    eventually(async || authorizer.reload_error().is_some_and(|error| error.contains("rouets"))).await;
    assert_eq!(code(&authorizer, get("/admin")).await, "ok");
}

#[tokio::test]
async fn a_dropped_authorizer_leaves_no_task() {
    let file = File::new(SHOP);
    drop(file.start().await);
    eventually(async || tokio::runtime::Handle::current().metrics().num_alive_tasks() == 0).await;
}

#[tokio::test]
async fn a_drain_gives_up_on_work_that_does_not_end() {
    let file = File::new(&format!("{SHOP}shutdown: {{drain: 10ms}}"));
    assert!(!file.start().await.drain(std::future::pending()).await);
}

#[test]
fn what_cannot_load_or_start_says_why() {
    let error = |loaded: Result<Policy, LoadError>| loaded.err().unwrap().to_string();
    assert!(error(File::new(&SHOP.replace("routes", "rouets")).load()).contains("policy.yaml:9:"));
    assert!(error(Policy::load(Sources::new([""; 0]))).contains("no policy file is named"));
    assert!(File::new(SHOP).load().unwrap().start().err().unwrap().to_string().contains("Tokio runtime"));
}

/// Each check's future is moved and allocated, so a step that few policies use must be boxed.
#[tokio::test]
async fn a_check_stays_small() {
    let file = File::new(SHOP);
    let authorizer = file.start().await;
    let bytes = size_of_val(&authorizer.engine().decide(get("/").request));
    assert!(bytes <= 4 << 10, "{bytes} bytes");
}

#[tokio::test]
async fn a_check_can_move_between_threads() {
    let file = File::new(SHOP);
    let authorizer = file.start().await;
    assert_eq!(tokio::spawn(async move { code(&authorizer, get("/")).await }).await.unwrap(), "ok");
}

/// The Envoy module relies on this to keep its worker free.
#[tokio::test]
async fn only_a_check_that_could_run_long_is_pending_at_first() {
    let looping_host =
        "  - {name: b, domains: b.test, authenticate: anonymous, headers: {x-n: '[1].map(n, n)'}}\n";
    let file = File::new(&(SHOP.replace("4KiB", "1MiB") + looping_host));
    let authorizer = file.start().await;
    let is_ready = |request| futures_util::FutureExt::now_or_never(authorizer.check(request)).is_some();
    let order = |bytes| get("/orders").body(vec![b' '; bytes]);

    assert!(is_ready(get("/")) && is_ready(get("/admin")) && is_ready(order(8 << 10)));
    assert!(!is_ready(get("/loop")) && !is_ready(order((8 << 10) + 1)));
    assert!(!is_ready(CheckRequest::new("GET", "https", "b.test", "/")));
}

//! A closed-loop HTTP/2 load generator that checks every answer.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use envoy_types::pb::envoy::service::auth::v3::CheckResponse;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use h2::RecvStream;
use h2::client::SendRequest;
use prost::Message;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::Error;
use crate::corked::Corked;

const TIME_LIMIT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Load {
    address: SocketAddr,
    #[arg(long)]
    requests: usize,
    #[arg(long, default_value = "4")]
    connections: usize,
    #[arg(long, default_value = "16")]
    streams: usize,
    /// gRPC frames of CheckRequests, sent in turn. Without it, the requests are plain GETs
    #[arg(long)]
    checks: Option<PathBuf>,
    #[arg(long, default_value = "http://doorward/envoy.service.auth.v3.Authorization/Check")]
    url: http::Uri,
    /// NAME=VALUE
    #[arg(long)]
    header: Vec<String>,
    /// NAME=VALUE: a header that each allow must set
    #[arg(long)]
    expect: Vec<String>,
}

struct Run {
    load: Load,
    head: http::Request<()>,
    checks: Vec<Bytes>,
    next: AtomicUsize,
}

impl Load {
    pub async fn run(self) -> Result<(), Error> {
        let checks = self.checks.as_ref().map(std::fs::read).transpose()?.map(frames).unwrap_or_default();
        let mut head = http::Request::builder().uri(self.url.clone());
        if !checks.is_empty() {
            head = head.method("POST").header("content-type", "application/grpc").header("te", "trailers");
        }
        let headers = self.header.iter().filter_map(|header| header.split_once('='));
        let head = headers.fold(head, |head, (name, value)| head.header(name, value)).body(())?;
        let run = Arc::new(Run { load: self, head, checks, next: AtomicUsize::new(0) });

        let mut streams = JoinSet::new();
        let started = Instant::now();
        for _ in 0..run.load.connections {
            let sender = connect(run.load.address).await?;
            (0..run.load.streams).for_each(|_| drop(streams.spawn(run.clone().stream(sender.clone()))));
        }
        report(streams, started).await
    }
}

pub async fn connect(address: SocketAddr) -> Result<SendRequest<Bytes>, Error> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    // Batches its writes, as Envoy and h2load do; otherwise it would be slower than the servers.
    let socket = Corked::new(socket);
    let (sender, connection) =
        h2::client::Builder::new().initial_connection_window_size(1 << 20).handshake(socket.share()).await?;
    tokio::spawn(async move { socket.drive(connection).await });
    Ok(sender)
}

pub async fn read_body(receiving: &mut RecvStream) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while let Some(chunk) = receiving.data().await.transpose()? {
        receiving.flow_control().release_capacity(chunk.len())?;
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// Waits for the clients, each of which gives its latencies, and prints the figures.
pub async fn report(clients: JoinSet<Result<Vec<Duration>, Error>>, started: Instant) -> Result<(), Error> {
    let results = tokio::time::timeout(TIME_LIMIT, clients.join_all()).await?;
    let seconds = started.elapsed().as_secs_f64();
    let mut latencies = results.into_iter().collect::<Result<Vec<_>, _>>()?.concat();
    latencies.sort();
    let percentile = |percent: usize| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e6;
    let rate = latencies.len() as f64 / seconds;
    println!("{}", serde_json::json!({"rate": rate, "p50_us": percentile(50), "p99_us": percentile(99)}));
    Ok(())
}

impl Run {
    async fn stream(self: Arc<Self>, mut sender: SendRequest<Bytes>) -> Result<Vec<Duration>, Error> {
        let (mut latencies, mut known_good) = (Vec::new(), None);
        loop {
            let number = self.next.fetch_add(1, Ordering::Relaxed);
            if number >= self.load.requests {
                return Ok(latencies);
            }
            let check = number.checked_rem(self.checks.len()).map(|index| self.checks[index].clone());
            let started = Instant::now();
            sender = sender.ready().await?;
            let (response, mut sending) = sender.send_request(self.head.clone(), check.is_none())?;
            check.map(|check| sending.send_data(check, true)).transpose()?;
            let (head, mut receiving) = response.await?.into_parts();
            let body = read_body(&mut receiving).await?;
            let trailers = receiving.trailers().await?;
            latencies.push(started.elapsed());

            let is_ok = self.checks.is_empty()
                || trailers.is_some_and(|all| all.get("grpc-status").is_some_and(|status| status == "0"));
            if head.status != 200 || !is_ok {
                return Err(format!("request {number} failed with HTTP {}", head.status).into());
            }
            // The same bytes need not be decoded again.
            if !self.checks.is_empty() && known_good.as_ref() != Some(&body) {
                self.verify(&body)?;
                known_good = Some(body);
            }
        }
    }

    fn verify(&self, frame: &[u8]) -> Result<(), Error> {
        let response = CheckResponse::decode(frame.get(5..).unwrap_or_default())?;
        let headers = match &response.http_response {
            Some(HttpResponse::OkResponse(ok)) => ok.headers.as_slice(),
            _ => &[],
        };
        let is_set = |wanted: &String| {
            let mut lines = headers.iter().filter_map(|option| option.header.as_ref());
            lines.any(|line| wanted.split_once('=') == Some((&line.key, &line.value)))
        };
        match response.status.as_ref().is_some_and(|status| status.code == 0)
            && self.load.expect.iter().all(is_set)
        {
            true => Ok(()),
            false => Err(format!("a wrong answer: {response:?}").into()),
        }
    }
}

fn frames(file: Vec<u8>) -> Vec<Bytes> {
    let mut rest = Bytes::from(file);
    std::iter::from_fn(|| Some(rest.get(1..5)?.get_u32()).map(|length| rest.split_to(5 + length as usize)))
        .collect()
}

//! A closed-loop load generator for a REST API, over HTTP/1.1 connections that stay open.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::Error;
use crate::load::report;

#[derive(clap::Args)]
pub struct Post {
    address: SocketAddr,
    #[arg(long)]
    requests: usize,
    #[arg(long, default_value = "64")]
    connections: usize,
    #[arg(long)]
    path: String,
    #[arg(long)]
    body: String,
    /// The JSON that each answer must be
    #[arg(long, value_parser = <serde_json::Value as std::str::FromStr>::from_str)]
    answer: serde_json::Value,
}

impl Post {
    pub async fn run(self) -> Result<(), Error> {
        let (post, sent) = (Arc::new(self), Arc::new(AtomicUsize::new(0)));
        let (mut clients, started) = (JoinSet::new(), Instant::now());
        for _ in 0..post.connections {
            clients.spawn(post.clone().client(sent.clone()));
        }
        report(clients, started).await
    }

    async fn client(self: Arc<Self>, sent: Arc<AtomicUsize>) -> Result<Vec<Duration>, Error> {
        let Self { address, path, body, .. } = &*self;
        let length = body.len();
        let request = format!(
            "POST {path} HTTP/1.1\r\nhost: {address}\r\ncontent-type: application/json\r\n\
             content-length: {length}\r\n\r\n{body}"
        );
        let mut socket = BufReader::new(TcpStream::connect(address).await?);
        socket.get_ref().set_nodelay(true)?;
        let mut latencies = Vec::new();
        while sent.fetch_add(1, Ordering::Relaxed) < self.requests {
            let started = Instant::now();
            socket.write_all(request.as_bytes()).await?;
            let answer = read_body(&mut socket).await?;
            latencies.push(started.elapsed());
            if serde_json::from_slice::<serde_json::Value>(&answer)? != self.answer {
                return Err(format!("a wrong answer: {}", String::from_utf8_lossy(&answer)).into());
            }
        }
        Ok(latencies)
    }
}

async fn read_body(socket: &mut BufReader<TcpStream>) -> Result<Vec<u8>, Error> {
    let (mut line, mut length) = (String::new(), 0);
    while socket.read_line(&mut line).await? > "\r\n".len() {
        if let Some(value) = line.to_ascii_lowercase().strip_prefix("content-length:") {
            length = value.trim().parse()?;
        }
        line.clear();
    }
    let mut body = vec![0; length];
    socket.read_exact(&mut body).await?;
    Ok(body)
}

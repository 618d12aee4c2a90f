//! A closed-loop load generator over HTTP/1.1 connections that stay open. Every answer must be a 200.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::Error;
use crate::load::report;

#[derive(clap::Args)]
pub struct Http1 {
    address: SocketAddr,
    #[arg(long)]
    requests: usize,
    #[arg(long, default_value = "32")]
    connections: usize,
    /// A JSON list of whole requests, which are sent in turn
    #[arg(long)]
    messages: PathBuf,
    /// The JSON that each answer must be
    #[arg(long, value_parser = <Value as std::str::FromStr>::from_str)]
    answer: Option<Value>,
}

struct Run {
    load: Http1,
    messages: Vec<String>,
    next: AtomicUsize,
}

impl Http1 {
    pub async fn run(self) -> Result<(), Error> {
        let messages = serde_json::from_slice(&std::fs::read(&self.messages)?)?;
        let run = Arc::new(Run { load: self, messages, next: AtomicUsize::new(0) });
        let (mut clients, started) = (JoinSet::new(), Instant::now());
        for _ in 0..run.load.connections {
            clients.spawn(run.clone().client());
        }
        report(clients, started).await
    }
}

impl Run {
    async fn client(self: Arc<Self>) -> Result<Vec<Duration>, Error> {
        let mut socket = BufReader::new(TcpStream::connect(self.load.address).await?);
        socket.get_ref().set_nodelay(true)?;
        let mut latencies = Vec::new();
        loop {
            let number = self.next.fetch_add(1, Ordering::Relaxed);
            if number >= self.load.requests {
                return Ok(latencies);
            }
            let started = Instant::now();
            socket.write_all(self.messages[number % self.messages.len()].as_bytes()).await?;
            let answer = read_body(&mut socket).await?;
            latencies.push(started.elapsed());
            if let Some(right) = &self.load.answer
                && serde_json::from_slice::<Value>(&answer)? != *right
            {
                return Err(format!("a wrong answer: {}", String::from_utf8_lossy(&answer)).into());
            }
        }
    }
}

async fn read_body(socket: &mut BufReader<TcpStream>) -> Result<Vec<u8>, Error> {
    let (mut line, mut length) = (String::new(), 0);
    socket.read_line(&mut line).await?;
    if !line.starts_with("HTTP/1.1 200") {
        return Err(format!("a request failed with {line:?}").into());
    }
    line.clear();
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

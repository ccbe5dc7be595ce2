//! Starting a server on loopback and talking to it, for the tests and the benchmark.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub struct Server {
    pub process: Child,
    pub address: SocketAddr,
    pub database: PathBuf,
}

impl Server {
    /// On a free port, with a new database.
    pub fn start(mut command: Command, name: &str) -> Server {
        let folder =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", std::process::id()));
        std::fs::create_dir_all(&folder).unwrap();
        let database = folder.join("users.db");
        command.env("PORT", "0").env("DATABASE", &database).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.as_mut().unwrap()).lines();
        let address =
            lines.find_map(|line| line.ok()?.strip_prefix("listening on http://")?.parse().ok());
        let address = address.expect("an address");
        Server { process, address, database }
    }

    pub fn send(&self, target: &str, body: &str) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(self.address)?;
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        let request = format!(
            "{target} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(request.as_bytes())?;
        Ok(stream)
    }

    /// The status and the body.
    pub fn request(&self, target: &str, body: &str) -> io::Result<(u16, String)> {
        let mut response = String::new();
        self.send(target, body)?.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let body = if head.contains("chunked") { join_chunks(body) } else { Some(body.to_owned()) };
        Ok((head[9..12].parse().unwrap(), body.ok_or(io::ErrorKind::UnexpectedEof)?))
    }

    pub fn sign_up(&self, name: &str) -> io::Result<u16> {
        Ok(self.request("POST /users", &account(name, "correct horse"))?.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
        let _ = std::fs::remove_dir_all(self.database.parent().unwrap());
    }
}

/// `None` if the empty chunk that ends a body is missing.
fn join_chunks(mut rest: &str) -> Option<String> {
    let mut body = String::new();
    loop {
        let (size, after) = rest.split_once("\r\n")?;
        match usize::from_str_radix(size, 16).ok()? {
            0 => return Some(body),
            size => {
                body += after.get(..size)?;
                rest = after.get(size + 2..)?;
            }
        }
    }
}

pub fn account(name: &str, password: &str) -> String {
    format!(r#"{{"name": {name:?}, "password": {password:?}}}"#)
}

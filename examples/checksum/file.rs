//! Hashing one file, and writing its line.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use sha2::{Digest, Sha256};
use surgepool::interrupt;

use crate::status::Status;

pub fn sha256(path: &Path, status: &Status) -> io::Result<[u8; 32]> {
    let mut file = File::open(path)?;
    let mut hasher = Sha256::new();
    let mut buffer = [0; 64 * 1024];
    loop {
        interrupt::check()?;
        match file.read(&mut buffer) {
            Ok(0) => break,
            Ok(len) => {
                hasher.update(&buffer[..len]);
                status.add_bytes(len);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    status.add_file();
    Ok(hasher.finalize().into())
}

/// A name goes out as its bytes. If any needs escaping, the line starts with a backslash.
pub fn line(digest: &[u8; 32], path: &Path) -> Vec<u8> {
    // To `sha256sum`, a bare dash is standard input.
    let name = match path.as_os_str().as_encoded_bytes() {
        b"-" => b"./-",
        name => name,
    };
    let mut escaped = Vec::with_capacity(name.len());
    for &byte in name {
        match byte {
            // On Windows it only separates folders, as a slash does there too.
            b'\\' if cfg!(windows) => escaped.push(b'/'),
            b'\\' => escaped.extend(b"\\\\"),
            b'\n' => escaped.extend(b"\\n"),
            b'\r' => escaped.extend(b"\\r"),
            _ => escaped.push(byte),
        }
    }
    let mark: &[u8] = if escaped.len() > name.len() { b"\\" } else { b"" };
    let hex: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
    [mark, hex.as_bytes(), b"  ", &escaped, b"\n"].concat()
}

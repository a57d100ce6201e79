//! Serves the metrics over HTTP, as far as Prometheus needs it.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Mutex, mpsc};
use std::time::{Duration, Instant};

use super::drives;
use super::host::Host;
use crate::base::{Context, clock};
use crate::control::metrics;
use crate::control::registry::Entry;

/// Each serves one client, so it takes this many stalled clients to delay a scrape.
const THREADS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REQUEST_BYTES: usize = 8192;

/// The metrics of all disks, and of the drives if they answer in time.
pub fn page(host: &Host) -> io::Result<String> {
    /// A drive that hangs gets one thread, and not one for each scrape.
    static ASKING: Mutex<()> = Mutex::new(());
    let daemons = host.stats()?;
    let disks: Vec<Entry> = daemons.iter().map(|(entry, _)| entry.clone()).collect();
    let (sender, of_drives) = mpsc::channel();
    std::thread::Builder::new().spawn(move || {
        let mut guard = None;
        if clock::retry(TIMEOUT, || Ok(ASKING.try_lock().map(|it| guard = Some(it)).is_ok()))? {
            let _ = sender.send(drives::metrics(&drives::all(&disks)));
        }
        io::Result::Ok(())
    })?;
    Ok(metrics::render(&daemons) + &of_drives.recv_timeout(TIMEOUT).unwrap_or_default())
}

pub fn serve(address: &str, host: &Host) -> io::Result<()> {
    // Prometheus's own tools write all interfaces as ":PORT".
    let address =
        if address.starts_with(':') { format!("0.0.0.0{address}") } else { address.to_owned() };
    let listener =
        TcpListener::bind(&address).context(format_args!("cannot listen on {address}"))?;
    writeln!(
        io::stderr(),
        "vblkctl: serving metrics on http://{}/metrics",
        listener.local_addr()?
    )?;
    std::thread::scope(|scope| {
        for _ in 0..THREADS {
            // One client's failure does not concern the others.
            scope.spawn(|| {
                listener.incoming().flatten().for_each(|client| drop(answer(client, host)))
            });
        }
    });
    Ok(())
}

fn answer(mut client: TcpStream, host: &Host) -> io::Result<()> {
    let request = read_request(&mut client)?;
    let mut words = request.split([' ', '?']);
    let (status, body) = match (words.next(), words.next()) {
        (Some("GET"), Some("/metrics" | "/")) => match page(host) {
            Ok(page) => ("200 OK", page),
            Err(error) => ("500 Internal Server Error", format!("{error}\n")),
        },
        (Some("GET"), _) => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
        _ => ("405 Method Not Allowed", "Use GET.\n".to_owned()),
    };
    let headers = format!(
        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}",
        body.len()
    );
    client.set_write_timeout(Some(TIMEOUT))?;
    client.write_all(
        format!("HTTP/1.1 {status}\r\n{headers}\r\nConnection: close\r\n\r\n{body}").as_bytes(),
    )
}

fn read_request(client: &mut TcpStream) -> io::Result<String> {
    let deadline = Instant::now() + TIMEOUT;
    let (mut bytes, mut len) = ([0; MAX_REQUEST_BYTES], 0);
    while !bytes[..len].windows(3).any(|end| end == b"\n\r\n" || end.ends_with(b"\n\n")) {
        // A timeout of zero is an error, which ends a client that has run out of time.
        client.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match client.read(&mut bytes[len..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => len += more,
        }
    }
    Ok(String::from_utf8_lossy(&bytes[..len]).into_owned())
}

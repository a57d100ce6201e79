//! A web server on loopback that serves one file under any name, well or badly.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

#[derive(Default)]
/// How the server answers, and a record of what it was asked.
pub struct Manners {
    pub file: Arc<Vec<u8>>,
    /// Header lines that each reply with data has.
    pub validator: String,
    /// Answers every request, in place of data.
    pub status: Option<u16>,
    pub ignores_ranges: bool,
    /// So many replies are cut off halfway.
    pub cuts: usize,
    pub delay: Duration,
    /// The target and the first byte of each request.
    pub requests: Vec<(String, usize)>,
    /// When each request came, and its head.
    pub heads: Vec<(Instant, String)>,
    /// Where `latest` leads, each in turn, in place of `file`.
    pub mirrors: Vec<String>,
    /// Raw replies, each with an offset. Each answers one request for that offset, and closes the connection.
    pub tricks: Vec<(usize, Vec<u8>)>,
}

pub struct Web {
    pub port: u16,
    manners: Arc<Mutex<Manners>>,
}

impl Web {
    pub fn serving(file: Vec<u8>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let manners = Manners {
            file: file.into(),
            validator: "ETag: \"one\"\r\n".into(),
            ..Manners::default()
        };
        let web =
            Self { port: listener.local_addr().unwrap().port(), manners: Arc::new(manners.into()) };
        let manners = Arc::downgrade(&web.manners);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(manners) = manners.upgrade() else { return };
                std::thread::spawn(move || serve(&stream, &manners));
            }
        });
        web
    }

    /// `latest` redirects to `file`.
    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.port)
    }

    pub fn manners(&self) -> MutexGuard<'_, Manners> {
        self.manners.lock().unwrap()
    }
}

fn serve(mut stream: &TcpStream, manners: &Mutex<Manners>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
    loop {
        let head: Vec<String> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
        let Some(target) = head.first().and_then(|line| line.split(' ').nth(1)) else {
            return Ok(());
        };
        let mut manners = manners.lock().unwrap();
        let (file, delay) = (Arc::clone(&manners.file), manners.delay);
        let range =
            head.iter().find_map(|line| line.strip_prefix("Range: bytes=")?.split_once('-'));
        let range = range.filter(|_| !manners.ignores_ranges).map(|(first, last)| {
            first.parse().unwrap()..file.len().min(last.parse::<usize>().unwrap() + 1)
        });
        manners.requests.push((target.to_owned(), range.as_ref().map_or(0, |it| it.start)));
        manners.heads.push((Instant::now(), head.join("\n")));
        let is_due = |(first, _): &(usize, _)| range.as_ref().is_some_and(|it| it.start == *first);
        if let Some(due) = manners.tricks.iter().position(is_due) {
            let (_, reply) = manners.tricks.remove(due);
            drop(manners);
            return stream.write_all(&reply);
        }
        let validator = format!("Accept-Ranges: bytes\r\n{}", manners.validator);
        let (status, fields, body) = match (manners.status, range) {
            (Some(status), _) => (status, String::new(), &b"sorry"[..]),
            _ if target.starts_with("/latest") => {
                let place = manners.mirrors.first().map_or("/file", String::as_str).to_owned();
                let turn = manners.mirrors.len().min(1);
                manners.mirrors.rotate_left(turn);
                (302, format!("Location: {place}\r\n"), &b"moved"[..])
            }
            (_, None) => (200, validator, &file[..]),
            (_, Some(range)) => {
                let (first, last, len) = (range.start, range.end - 1, file.len());
                (
                    206,
                    format!("{validator}Content-Range: bytes {first}-{last}/{len}\r\n"),
                    &file[range],
                )
            }
        };
        let is_cut = manners.cuts > 0;
        manners.cuts -= usize::from(is_cut);
        drop(manners);
        std::thread::sleep(delay);
        let fields =
            format!("HTTP/1.1 {status} X\r\n{fields}Content-Length: {}\r\n\r\n", body.len());
        stream.write_all(fields.as_bytes())?;
        if is_cut {
            return stream.write_all(&body[..body.len() / 2]);
        }
        if !head[0].starts_with("HEAD") {
            stream.write_all(body)?;
        }
    }
}

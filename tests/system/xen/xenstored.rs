//! A fake for xenstored, on a socket in the site.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::support::*;

#[derive(Default)]
struct Tree {
    nodes: BTreeMap<String, String>,
    permissions: BTreeMap<String, String>,
    watches: Vec<(String, Arc<UnixStream>)>,
}

fn send(mut stream: &UnixStream, kind: u32, payload: &str) {
    let header = [kind, 0, 0, payload.len() as u32].map(u32::to_ne_bytes);
    let _ = stream.write_all(&[header.as_flattened(), payload.as_bytes()].concat());
}

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Tree {
    fn report(&self, path: &str) {
        for (watched, stream) in &self.watches {
            if is_within(path, watched) || is_within(watched, path) {
                send(stream, 15, &format!("{}\0vblkd\0", path.max(watched)));
            }
        }
    }

    fn set(&mut self, path: &str, value: &str) {
        path.match_indices('/')
            .for_each(|(at, _)| _ = self.nodes.entry(path[..at].to_owned()).or_default());
        self.nodes.insert(path.to_owned(), value.to_owned());
        self.report(path);
    }

    fn answer(&mut self, stream: &Arc<UnixStream>, kind: u32, payload: &str) {
        let (path, rest) = payload.split_once('\0').unwrap();
        let children = || {
            let names =
                self.nodes.keys().filter_map(|node| node.strip_prefix(path)?.strip_prefix('/'));
            names
                .filter(|name| !name.contains('/'))
                .map(|name| format!("{name}\0"))
                .collect::<String>()
        };
        let reply = match kind {
            1 => Some(children()).filter(|names| names.len() <= 4096).ok_or("E2BIG"),
            2 => self.nodes.get(path).cloned().ok_or("ENOENT"),
            6 => Ok("1\0".to_owned()),
            22 => {
                let rest =
                    children()[rest.trim_end_matches('\0').parse().unwrap()..].to_owned() + "\0";
                Ok(format!("7\0{}", rest.split_inclusive('\0').take(500).collect::<String>()))
            }
            _ => Ok("OK\0".to_owned()),
        };
        match reply {
            Ok(reply) => send(stream, kind, &reply),
            Err(error) => send(stream, 16, &format!("{error}\0")),
        }
        match kind {
            4 => {
                self.watches.push((path.to_owned(), Arc::clone(stream)));
                send(stream, 15, payload);
            }
            5 => self.watches.retain(|watch| watch.0 != path || !Arc::ptr_eq(&watch.1, stream)),
            13 => self.remove(path),
            14 => _ = self.permissions.insert(path.to_owned(), rest.replace('\0', " ")),
            _ => {}
        }
    }

    fn remove(&mut self, path: &str) {
        self.nodes.retain(|node, _| !is_within(node, path));
        self.report(path);
    }
}

#[derive(Clone, Default)]
pub struct Xenstored(Arc<Mutex<Tree>>);

impl Xenstored {
    pub fn start(site: &Site) -> Self {
        let (listener, store) =
            (UnixListener::bind(site.path("xenstored")).unwrap(), Self::default());
        let shared = Arc::downgrade(&store.0);
        // The thread ends with the store, since a long test makes thousands.
        set_socket_timeout(&listener, Timeout::Recv, Some(Duration::from_secs(1))).unwrap();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let Some(store) = shared.upgrade().map(Self) else { return };
                if let Ok(stream) = stream {
                    stream.set_read_timeout(None).unwrap();
                    std::thread::spawn(move || store.serve(Arc::new(stream)));
                }
            }
        });
        store
    }

    fn serve(&self, stream: Arc<UnixStream>) {
        let mut header = [0; 16];
        // A transaction keeps the tree to itself, and takes effect only at its end.
        let (mut transaction, mut writes) = (None, Vec::new());
        while (&*stream).read_exact(&mut header).is_ok() {
            let [kind, _, _, len] =
                [0, 1, 2, 3].map(|at| u32::from_ne_bytes(header.as_chunks().0[at]));
            let mut payload = vec![0; len as usize];
            if (&*stream).read_exact(&mut payload).is_err() {
                break;
            }
            let payload = String::from_utf8(payload).unwrap();
            let is_inside = transaction.is_some();
            let mut tree = transaction.take().unwrap_or_else(|| self.0.lock().unwrap());
            if kind == 11 {
                writes.push(payload);
                send(&stream, kind, "OK\0");
            } else {
                tree.answer(&stream, kind, &payload);
            }
            if kind == 7 {
                writes.drain(..).for_each(|it| {
                    it.split_once('\0').map(|(path, value)| tree.set(path, value)).unwrap()
                });
            }
            transaction = Some(tree).filter(|_| kind == 6 || is_inside && kind != 7);
        }
        drop(transaction);
        self.0.lock().unwrap().watches.retain(|watch| !Arc::ptr_eq(&watch.1, &stream));
    }

    pub fn get(&self, path: &str) -> Option<String> {
        self.0.lock().unwrap().nodes.get(path).cloned()
    }

    pub fn set(&self, path: &str, value: impl ToString) {
        self.0.lock().unwrap().set(path, &value.to_string());
    }

    pub fn remove(&self, path: &str) {
        self.0.lock().unwrap().remove(path);
    }

    /// The paths of the nodes that are right below `top`.
    pub fn children(&self, top: &str) -> Vec<String> {
        let is_child = |path: &&String| path.rsplit_once('/').is_some_and(|it| it.0 == top);
        self.0.lock().unwrap().nodes.keys().filter(is_child).cloned().collect()
    }

    pub fn permissions(&self, path: &str) -> String {
        self.0.lock().unwrap().permissions[path].clone()
    }

    pub fn watches(&self) -> usize {
        self.0.lock().unwrap().watches.len()
    }
}

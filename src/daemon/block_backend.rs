//! The `--block-backend` syntax of cloud-hypervisor's `vhost_user_block`.

use std::path::PathBuf;
use std::str::FromStr;

use super::values::MAX_QUEUES;
use crate::base::home;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockBackend {
    pub path: PathBuf,
    pub socket: PathBuf,
    pub queues: Option<u16>,
    pub read_only: bool,
    pub direct: bool,
    pub polls: bool,
}

impl FromStr for BlockBackend {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut backend = Self { polls: true, ..Self::default() };
        for pair in split_outside_quotes(text).filter(|pair| !pair.trim().is_empty()) {
            let (key, value) =
                pair.trim().split_once('=').ok_or_else(|| format!("{pair:?} is not KEY=VALUE"))?;
            let value = value.trim_matches('"');
            let boolean = || match value.to_ascii_lowercase().as_str() {
                "on" | "true" => Ok(true),
                "off" | "false" => Ok(false),
                _ => Err(format!("{key} must be on, off, true or false")),
            };
            let number = |is_valid: fn(&u16) -> bool, rule: &str| {
                value.parse().ok().filter(is_valid).ok_or_else(|| format!("{key} must be {rule}"))
            };
            match key {
                "path" => backend.path = home::expand(value.into())?,
                "socket" => backend.socket = home::expand(value.into())?,
                // As in cloud-hypervisor, an empty value is the default.
                "num_queues" | "queue_size" | "readonly" | "direct" | "poll_queue"
                    if value.is_empty() => {}
                "num_queues" => {
                    backend.queues =
                        Some(number(|count| (1..=MAX_QUEUES).contains(count), "from 1 to 256")?)
                }
                // The frontend chooses the size, and every valid one is served.
                "queue_size" => {
                    number(|size| size.is_power_of_two(), "a power of two up to 32768")?;
                }
                "readonly" => backend.read_only = boolean()?,
                "direct" => backend.direct = boolean()?,
                "poll_queue" => backend.polls = boolean()?,
                _ => return Err(format!("the key {key:?} is unknown")),
            }
        }
        match [("path", &backend.path), ("socket", &backend.socket)]
            .iter()
            .find(|(_, path)| path.as_os_str().is_empty())
        {
            Some((key, _)) => Err(format!("{key}= is missing")),
            None => Ok(backend),
        }
    }
}

fn split_outside_quotes(text: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    text.split(move |c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_is_understood() {
        let text = r#"path="a,b=c.img",socket=s,num_queues=4,queue_size=128,readonly=ON,direct=true,poll_queue=off"#;
        let (path, socket) = ("a,b=c.img".into(), "s".into());
        let expected = BlockBackend {
            path,
            socket,
            queues: Some(4),
            read_only: true,
            direct: true,
            polls: false,
        };
        assert_eq!(text.parse(), Ok(expected));
    }

    #[test]
    fn mistakes_name_their_key() {
        for (text, key) in [
            ("path=a", "socket"),
            ("path=a,socket=s,direct=1", "direct"),
            ("path=a,socket=s,queue_size=100", "queue_size"),
            ("path=a,socket=s,colour=red", "colour"),
        ] {
            assert!(text.parse::<BlockBackend>().unwrap_err().contains(key));
        }
    }
}

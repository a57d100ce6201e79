//! Finds the domain that the operator has named.

use std::io;
use std::str::FromStr;

use crate::xen::{Domain, Nodes};

pub const DOMAINS: &str = "/local/domain";
/// What xl adds to the names of the new domain and of the old until a migration has ended.
const SUFFIXES: [&str; 2] = ["--incoming", "--migratedaway"];
/// These change when a domain is made or renamed, and no guest can write to them.
pub const DOMAIN_WATCHES: [&str; 2] = ["/vm", "@introduceDomain"];

/// A guest, which has a new domain after each reboot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Guest {
    /// By its name.
    Named(String),
    /// By the number of a domain whose name has not been seen yet.
    Numbered(Domain),
}

impl FromStr for Guest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text.parse().map(Self::Numbered).or(Err("expected a domain's name or id"))
        } else {
            Ok(Self::Named(text.to_owned()))
        }
    }
}

/// The node that is there for as long as the domain is. The guest can only read it.
pub fn name_node(domain: Domain) -> String {
    format!("{DOMAINS}/{domain}/name")
}

fn name_of(nodes: &mut impl Nodes, domain: Domain) -> io::Result<Option<String>> {
    let name = nodes.read(&name_node(domain))?;
    Ok(name.map(|name| {
        SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(&name).to_owned()
    }))
}

impl Guest {
    /// Whether `domain` is this guest's. A guest that was given by number takes the domain's name.
    pub(super) fn recognize(&mut self, nodes: &mut impl Nodes, domain: Domain) -> io::Result<bool> {
        let Some(name) = name_of(nodes, domain)? else { return Ok(false) };
        if let Self::Numbered(_) = self {
            *self = Self::Named(name.clone());
        }
        Ok(*self == Self::Named(name))
    }

    /// Its domains, by number. It has two while it migrates to its own host.
    pub(super) fn find(&mut self, nodes: &mut impl Nodes) -> io::Result<Vec<Domain>> {
        let candidates: Vec<Domain> = match self {
            Self::Numbered(domain) => vec![*domain],
            Self::Named(_) => nodes.list(DOMAINS)?.iter().flat_map(|it| it.parse()).collect(),
        };
        let mut domains = Vec::new();
        for domain in candidates {
            if self.recognize(nodes, domain)? {
                domains.push(domain);
            }
        }
        domains.sort_unstable();
        Ok(domains)
    }
}

//! The parts of a URL that choose a file, as opposed to its credentials.

use percent_encoding::percent_decode_str;

/// Parameters that sign a URL. A `*` ends a prefix. The cache's keys depend on this list.
const SIGNING: &str = "x-amz-* x-goog-* awsaccesskeyid googleaccessid expires signature policy \
    key-pair-id temp_url_* sig se st sp sv sr spr sip si skoid sktid skt ske sks skv";
/// Parameters that mostly are credentials, though a link for sharing may name its file by one.
const TOKENS: &str = "token access_token private_token job_token auth auth_key authorization jwt \
    apikey api_key md5 hmac verify hdnts __token__ x-oss-* ossaccesskeyid security-token q-sign-* \
    q-signature q-key-time q-ak keyname response-content-*";

fn is_in(list: &str, parameter: &str) -> bool {
    let key = parameter.split('=').next().unwrap_or_default().to_ascii_lowercase();
    list.split(' ').any(|it| it.strip_suffix('*').map_or(it == key, |it| key.starts_with(it)))
}

/// The query, less its signature.
pub fn unsigned_query(url: &str) -> String {
    let query = url.split_once('?').map_or("", |(_, query)| query);
    Vec::from_iter(query.split('&').filter(|it| !is_in(SIGNING, it))).join("&")
}

/// The parameters that are no credentials, in one order.
pub fn choosing_query(url: &str) -> String {
    let query = unsigned_query(url.split('#').next().unwrap_or_default());
    let mut choosing = Vec::from_iter(query.split('&').filter(|it| !is_in(TOKENS, it)));
    choosing.retain(|it| !it.is_empty());
    choosing.sort_by_key(|it| it.split('=').next());
    choosing.join("&")
}

/// The host and the path.
pub fn location(url: &str) -> String {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    let rest = rest.split(['?', '#']).next().unwrap_or_default();
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let host = authority.rsplit('@').next().unwrap_or_default().to_ascii_lowercase();
    format!("{host}/{}", percent_decode_str(path).decode_utf8_lossy())
}

/// The last part of the path, which mirrors have in common.
pub fn file_name(url: &str) -> String {
    location(url).rsplit('/').next().unwrap_or_default().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_and_order_choose_no_file() {
        assert_eq!(choosing_query("http://h/f?v=2&Token=a&id=1&X-Amz-Date=3&#top"), "id=1&v=2");
        assert_eq!(choosing_query("http://h/f#a?b"), "");
        assert_eq!(location("https://u:p@Host:1/a/b%2Bc?d/e"), "host:1/a/b+c");
        assert_eq!(file_name("https://h/a/b.img?d/e"), "b.img");
    }
}

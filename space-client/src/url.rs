//! The address of a space, with the secrets to use it.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use space_core::Error;
use space_core::wire::check_token;

use crate::pin::Pin;

const SCHEME: &str = "space://";
/// A parsed `space://TOKEN@HOST:PORT[,HOST:PORT…][?pin=SHA256]`.
///
/// `Display` gives the whole URL, token included. `Debug` hides the token.
#[derive(Clone, PartialEq, Eq)]
pub struct SpaceUrl {
    text: String,
    pub(crate) token: String,
    pub(crate) hosts: Vec<Host>,
    pub(crate) pin: Option<Pin>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    /// A name or an IP address, without brackets.
    pub name: String,
    pub port: u16,
}

impl SpaceUrl {
    /// The hosts and ports, which are safe to log.
    pub fn address(&self) -> String {
        self.hosts.iter().map(Host::to_string).collect::<Vec<_>>().join(",")
    }

    #[doc(hidden)]
    pub fn from_parts(token: &str, addresses: &[String], pin: Option<Pin>) -> Result<Self, Error> {
        let pin = pin.map(|pin| format!("?pin={pin}")).unwrap_or_default();
        format!("{SCHEME}{token}@{}{pin}", addresses.join(",")).parse()
    }

    #[doc(hidden)]
    pub fn token(&self) -> &str {
        &self.token
    }

    /// The same with another token, which must be well-formed.
    #[doc(hidden)]
    pub fn with_token(&self, token: &str) -> Self {
        let text = format!("{SCHEME}{token}{}", &self.text[SCHEME.len() + self.token.len()..]);
        Self { text, token: token.to_owned(), ..self.clone() }
    }
}

/// No message repeats any of the URL: in a malformed one, any part might be the token.
fn malformed(fault: &str) -> Error {
    Error::invalid(format_args!("the URL {fault}; its form is space://TOKEN@HOST:PORT?pin=SHA256"))
}

/// Checks that a member's address can stand in a URL, and that all members' fit one packet.
pub fn check_address(address: &str) -> Result<(), Error> {
    match Host::parse(address) {
        Ok(_) if address.len() <= 100 => Ok(()),
        _ => Err(Error::invalid(
            "an address is HOST:PORT in at most 100 bytes, as in 10.0.0.1:7400 or [::1]:7400",
        )),
    }
}

impl FromStr for SpaceUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // A URL that was read from a file may come with a byte-order mark and a newline.
        let text = text.trim_start_matches('\u{feff}').trim();
        let rest =
            text.strip_prefix(SCHEME).ok_or_else(|| malformed("does not start with space://"))?;
        let (token, rest) = rest.split_once('@').ok_or_else(|| malformed("has no token"))?;
        check_token(token)?;
        let (hosts, pin) = match rest.split_once('?') {
            Some((hosts, query)) => {
                let pin = query
                    .strip_prefix("pin=")
                    .ok_or_else(|| malformed("has an option other than pin"))?;
                (
                    hosts,
                    Some(
                        Pin::parse(pin)
                            .ok_or_else(|| malformed("has a pin that is not 64 hex digits"))?,
                    ),
                )
            }
            None => (rest, None),
        };
        let hosts =
            hosts.trim_end_matches('/').split(',').map(Host::parse).collect::<Result<_, _>>()?;
        Ok(Self { text: text.to_owned(), token: token.to_owned(), hosts, pin })
    }
}

impl Host {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let (name, port) =
            text.rsplit_once(':').ok_or_else(|| malformed("has a host without a port"))?;
        let port = port.parse().ok().filter(|port| *port != 0);
        let port = port.ok_or_else(|| malformed("has a port that is not between 1 and 65535"))?;
        let name = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
            Some(address) if address.parse::<Ipv6Addr>().is_ok() => address,
            None if rustls::pki_types::ServerName::try_from(name).is_ok()
                && !name.contains(':') =>
            {
                name
            }
            _ => {
                return Err(malformed(
                    "has a host that is no name, IPv4 address or [IPv6] address",
                ));
            }
        };
        Ok(Self { name: name.to_owned(), port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}

impl AsRef<str> for SpaceUrl {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for SpaceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for SpaceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}***@{}", self.address())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_takes_names_and_both_kinds_of_address() {
        let text =
            format!("space://secret@db.example:1,127.0.0.1:2,[::1]:3?pin={}", "aB".repeat(32));
        let url: SpaceUrl = format!("\u{feff}{text}\r\n").parse().unwrap();
        assert_eq!(url.to_string(), text);
        assert_eq!(format!("{url:?}"), "space://***@db.example:1,127.0.0.1:2,[::1]:3");
        assert_eq!(url.pin.unwrap().to_string(), "ab".repeat(32));
    }

    #[test]
    fn a_malformed_url_is_refused_without_showing_the_token() {
        let cases = [
            ("redis://secret@host:1", "space://"),
            ("space://secret:1", "no token"),
            ("space://@host:1", "a token has"),
            ("space://secret@host", "without a port"),
            ("space://secret@host:0", "port"),
            ("space://secret@::1:7", "[IPv6]"),
            ("space://secret@:1", "host"),
            ("space://a@secret@host:1", "host"),
            ("space://secret@host:1?pin=12", "64 hex"),
            ("space://secret@host:1?secret", "option"),
        ];
        for (text, fault) in cases {
            let message = text.parse::<SpaceUrl>().unwrap_err().to_string();
            assert!(message.contains(fault) && !message.contains("secret"), "{text}: {message}");
        }
    }
}

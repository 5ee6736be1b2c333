//! Parsers for the forms that a setting's text can take.
//!
//! Each error completes the sentence `"<the text>" …`.

use std::fmt;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use url::{Host, Url};

use crate::model::request::Target;

/// An address to listen on.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Default for Address {
    fn default() -> Self {
        Self::Tcp(([127, 0, 0, 1], 8888).into())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

/// `host:port`, where the host is an IP address or `localhost`, or else `unix:/path`.
pub fn address(text: &str) -> Result<Address, String> {
    if let Some(path) = text.strip_prefix("unix:")
        && !path.is_empty()
    {
        return Ok(Address::Unix(path.into()));
    }
    match text.replace("localhost:", "127.0.0.1:").parse() {
        Ok(address) => Ok(Address::Tcp(address)),
        Err(_) => Err("is not an address; write 127.0.0.1:8888, [::]:8888 or unix:/path".into()),
    }
}

/// Any text.
pub fn text(text: &str) -> Result<String, String> {
    Ok(text.to_owned())
}

/// `true`, `yes`, `on` or `1`, or one of their opposites, in any letter case.
pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("is not a switch; write true or false".into()),
    }
}

/// Makes a parser of whole numbers within `range`. Digits may be grouped with `_`.
pub fn number(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let number = text.replace('_', "").parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("is not a whole number from {} to {}", range.start(), range.end()))
    }
}

/// A number of bytes, from 1 to 1 TiB, with an optional binary unit.
pub fn size(text: &str) -> Result<u64, String> {
    const MAX_BYTES: u64 = 1 << 40;
    const UNITS: [(&str, u64); 5] = [("", 1), ("B", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)];

    let invalid = || "is not a size; write 4096, 64KiB or 1MiB".to_owned();
    let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (digits, unit) = text.split_at(unit_start);
    let count = number(1..=u64::MAX)(digits.trim()).map_err(|_| invalid())?;
    let unit_bytes = choice(&UNITS)(unit).map_err(|_| invalid())?;
    count.checked_mul(unit_bytes).filter(|bytes| *bytes <= MAX_BYTES).ok_or_else(invalid)
}

/// Makes a parser that takes one of the names in `choices`, in any letter case, and gives its value.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        Some((_, value)) => Ok(*value),
        None => {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            Err(format!("is not one of {}", names.join(", ")))
        }
    }
}

/// An http or https URL with no user or password, so that it is safe to print.
pub fn url(text: &str) -> Result<Url, String> {
    match Url::parse(text) {
        Ok(url) if !url.username().is_empty() || url.password().is_some() => {
            Err("has a user or password".into())
        }
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err("is not an http or https URL".into()),
    }
}

/// A URL that paths are appended to, without a final slash.
pub fn base_url(text: &str) -> Result<String, String> {
    let url = url(text)?;
    if url.query().is_some() || url.fragment().is_some() {
        return Err("must have no query or fragment".into());
    }
    Ok(text.trim_end_matches('/').to_owned())
}

/// Whether the URL's host is this machine.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether the URL is https or on loopback, so that nobody on the network can forge its answers.
pub fn is_secure_transport(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

/// A URL's path, decoded as a request's path is, so that the two can be compared.
pub fn path(text: &str) -> Result<String, String> {
    match Target::from_parts(None, text.as_bytes()) {
        Ok(target) if !text.contains('?') && target.other_readings.is_empty() => Ok(target.path.into_owned()),
        Ok(_) => Err("has a query, an encoded slash or a `;`; write the path alone".into()),
        Err(_) if !text.starts_with('/') => Err("must start with a slash".into()),
        Err(denial) => Err(format!("can match no request: {denial}")),
    }
}

/// Refuses a secret such as `change-me`. Sample settings are public, and so is a secret copied from them.
pub fn refuse_placeholder(secret: &str) -> Result<(), String> {
    const PHRASES: [&str; 8] = [
        "changeme",
        "changethis",
        "replaceme",
        "replacewith",
        "placeholder",
        "yoursecret",
        "yourtoken",
        "developmentsecret",
    ];
    let letters: String = secret
        .chars()
        .filter(|character| !"-_ .".contains(*character))
        .flat_map(char::to_lowercase)
        .collect();
    if PHRASES.iter().any(|phrase| letters.contains(phrase))
        || (letters.starts_with("your") && letters.ends_with("here"))
    {
        return Err("the secret is a sample's placeholder; `gatepost keygen` makes a real one".into());
    }
    Ok(())
}

/// Items separated by commas or white space.
pub fn words(text: &str) -> Vec<String> {
    let words = text.split(|character: char| character == ',' || character.is_whitespace());
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

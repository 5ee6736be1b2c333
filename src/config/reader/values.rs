//! The forms that a setting's text can take. Each error completes the sentence `"<the text>" …`.

use std::fmt;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use url::{Host, Url};

use crate::model::request::Target;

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

pub fn address(text: &str) -> Result<Address, String> {
    match text.strip_prefix("unix:") {
        Some(path) if !path.is_empty() => Ok(Address::Unix(path.into())),
        _ => text
            .replace("localhost:", "127.0.0.1:")
            .parse()
            .map(Address::Tcp)
            .map_err(|_| "is not an address; write 127.0.0.1:8888, [::]:8888 or unix:/path".into()),
    }
}

pub fn text(text: &str) -> Result<String, String> {
    Ok(text.to_owned())
}

pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("is not a switch; write true or false".into()),
    }
}

pub fn number(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let number = text.replace('_', "").parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("is not a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|next: char| next.is_alphabetic()).unwrap_or(text.len()));
    let units = [("", 1), ("B", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)];
    let unit = units.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
    let bytes = number(1..=u64::MAX)(digits.trim())
        .ok()
        .zip(unit)
        .and_then(|(count, (_, unit))| count.checked_mul(unit));
    bytes.filter(|bytes| *bytes <= 1 << 40).ok_or_else(|| "is not a size; write 4096, 64KiB or 1MiB".into())
}

pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        chosen.map(|(_, value)| *value).ok_or_else(|| {
            format!("is not one of {}", choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", "))
        })
    }
}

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
    match url(text)? {
        url if url.query().is_some() || url.fragment().is_some() => {
            Err("must have no query or fragment".into())
        }
        _ => Ok(text.trim_end_matches('/').to_owned()),
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether nobody on the network can answer in this URL's place.
pub fn is_secure_transport(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

/// A path, decoded as a request's is.
pub fn path(text: &str) -> Result<String, String> {
    match Target::from_parts(None, text.as_bytes()) {
        Ok(target) if !text.contains('?') && target.other_readings.is_empty() => Ok(target.path.into_owned()),
        Ok(_) => Err("has a query, an encoded slash or a `;`; write the path alone".into()),
        Err(_) if !text.starts_with('/') => Err("must start with a slash".into()),
        Err(denial) => Err(format!("can match no request: {denial}")),
    }
}

/// Sample settings are public, and so is a secret that was left as they have it.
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
    let letters: String =
        secret.chars().filter(|next| !"-_ .".contains(*next)).flat_map(char::to_lowercase).collect();
    if PHRASES.iter().any(|phrase| letters.contains(phrase))
        || (letters.starts_with("your") && letters.ends_with("here"))
    {
        return Err("the secret is a sample's placeholder; `gatepost keygen` makes a real one".into());
    }
    Ok(())
}

/// Items separated by commas or white space.
pub fn words(text: &str) -> Vec<String> {
    let words = text.split(|next: char| next == ',' || next.is_whitespace());
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

//! The options of a PostgreSQL URL, and the `PG*` variables that stand in for them.
//!
//! Operators write these as libpq reads them. sqlx reads fewer, and passes over the rest, so a URL that asks for
//! protection could get none. Here each such request is put into a form that sqlx obeys, or is refused:
//!
//! | Asked for | sqlx alone | gatepost |
//! |---|---|---|
//! | `ssl=true`, `requiressl=1` | Ignores it | `sslmode=require` |
//! | `sslmode=require` with `sslrootcert` | Verifies nothing | `sslmode=verify-ca` |
//! | An invalid `PGSSLMODE` | Takes it for `prefer` | Refuses |
//! | One of [`UNSUPPORTED`] | Ignores it | Refuses |
//! | An unknown option that looks like one for protection | Ignores it | Refuses |
//! | Any other unknown option | Ignores it | Warns |
//!
//! No message quotes a value, because a stray `&` can turn part of a password into one.

use std::collections::BTreeMap;

use url::Url;

use crate::util::secret::Secret;

/// The options that sqlx obeys, apart from those for TLS and `options[<name>]`.
const PASSED_ON: [&str; 9] = [
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
    "statement-cache-capacity",
];

/// The options that name a file for TLS, each with its variable.
const TLS_FILES: [(&str, &str); 3] =
    [("sslrootcert", "PGSSLROOTCERT"), ("sslcert", "PGSSLCERT"), ("sslkey", "PGSSLKEY")];

/// The modes of `sslmode`. The first three may fall back to clear text.
const SSL_MODES: [&str; 6] = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];

/// Protection that libpq has and sqlx lacks: the option, its variable, and the values that ask for nothing.
const UNSUPPORTED: [(&str, &str, &[&str]); 8] = [
    ("channel_binding", "PGCHANNELBINDING", &["disable", "prefer"]),
    ("gssencmode", "PGGSSENCMODE", &["disable", "prefer"]),
    ("require_auth", "PGREQUIREAUTH", &[]),
    ("requirepeer", "PGREQUIREPEER", &[]),
    ("sslcertmode", "PGSSLCERTMODE", &["allow"]),
    ("sslcrl", "PGSSLCRL", &[]),
    ("sslcrldir", "PGSSLCRLDIR", &[]),
    // rustls speaks nothing older than TLS 1.2.
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

/// Options of libpq that have TLS in their names, and protect nothing.
const TLS_TUNING: [&str; 5] =
    ["sslcompression", "sslnegotiation", "sslpassword", "sslsni", "ssl_max_protocol_version"];

/// A PostgreSQL URL in which every option has an effect.
///
/// Two are equal if they differ at most in the password, which is the one part that a reload can change.
#[derive(Clone)]
pub struct PostgresUrl {
    whole: Secret,
    without_password: Secret,
}

impl PartialEq for PostgresUrl {
    fn eq(&self, other: &Self) -> bool {
        self.without_password == other.without_password
    }
}

/// Something in a URL that has less effect than it seems to.
pub struct UrlWarning {
    /// Joins the id of the [`Warning`](crate::config::Warning), so that each kind is accepted on its own.
    pub kind: &'static str,
    pub message: String,
}

impl UrlWarning {
    fn ignored_option(message: impl Into<String>) -> Self {
        Self { kind: "ignored-option", message: message.into() }
    }

    fn unverified(message: &str) -> Self {
        Self { kind: "unverified", message: message.into() }
    }
}

/// Looks up an environment variable.
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Options that are not dealt with yet, by name. Of a repeated one the last counts.
type Options = BTreeMap<String, String>;

impl PostgresUrl {
    /// Applies the module's table to `url`. The error says which protection cannot be given.
    pub fn new(mut url: Url, variables: Variables, warnings: &mut Vec<UrlWarning>) -> Result<Self, String> {
        let mut kept = Vec::new();
        let mut options = Options::new();
        for (name, value) in url.query_pairs().into_owned() {
            if PASSED_ON.contains(&name.as_str()) || name.starts_with("options[") {
                kept.push((name, value));
            } else {
                options.insert(libpq_name(&name).to_owned(), value);
            }
        }
        refuse_unsupported(&mut options, variables)?;
        kept.extend(take_tls_options(&mut options, variables, warnings)?);
        let has_password = kept.iter().any(|(name, _)| name == "password");
        for (name, value) in &options {
            warnings.extend(judge_unknown_option(name, value, has_password)?.map(UrlWarning::ignored_option));
        }
        if variables("PGSERVICE").is_some() {
            warnings.push(UrlWarning::ignored_option("PGSERVICE is not read; put its options into the URL"));
        }

        url.query_pairs_mut().clear().extend_pairs(&kept);
        let whole = Secret::new(url.as_str());
        // This fails only for a URL that cannot have a password.
        let _ = url.set_password(None);
        url.query_pairs_mut().clear().extend_pairs(kept.iter().filter(|(name, _)| name != "password"));
        Ok(Self { whole, without_password: Secret::new(url.as_str()) })
    }

    /// The URL for sqlx, password included.
    pub fn expose(&self) -> &str {
        self.whole.expose()
    }
}

/// libpq's name for an option that sqlx also knows by others.
fn libpq_name(name: &str) -> &str {
    match name {
        "ssl-mode" => "sslmode",
        "ssl-root-cert" | "ssl-ca" => "sslrootcert",
        "ssl-cert" => "sslcert",
        "ssl-key" => "sslkey",
        _ => name,
    }
}

fn refuse_unsupported(options: &mut Options, variables: Variables) -> Result<(), String> {
    for (option, variable, harmless_values) in UNSUPPORTED {
        let (name, value) = match options.remove(option) {
            Some(value) => (option, value),
            None => (variable, variables(variable).unwrap_or_default()),
        };
        if !value.is_empty() && !harmless_values.contains(&value.as_str()) {
            return Err(format!(
                "{name} asks for protection that gatepost cannot give; remove it, and set sslmode=verify-full"
            ));
        }
    }
    Ok(())
}

/// Takes the options for TLS out of `options`, and gives those that make sqlx do the same.
fn take_tls_options(
    options: &mut Options,
    variables: Variables,
    warnings: &mut Vec<UrlWarning>,
) -> Result<Vec<(String, String)>, String> {
    let mut mode = take_ssl_mode(options, variables)?;
    let mut tls_options = Vec::new();
    let mut has_root_certificate = false;
    for (option, variable) in TLS_FILES {
        let file = options.remove(option).or_else(|| variables(variable));
        let Some(file) = file.filter(|file| !file.is_empty()) else { continue };
        if option == "sslrootcert" && file == "system" {
            // libpq's word for the system's CAs, which sqlx always trusts.
            if mode.is_some_and(|mode| mode != "verify-full") {
                return Err("sslrootcert=system needs sslmode=verify-full; set that".into());
            }
            mode = Some("verify-full");
            continue;
        }
        has_root_certificate |= option == "sslrootcert";
        if !file.starts_with("-----BEGIN") {
            tls_options.push((option.to_owned(), file));
        } else if std::env::var(variable).ok() != Some(file) {
            // sqlx takes PEM in place of a path, but only from the process's own variable.
            return Err(format!("{option} holds PEM text, which would be ignored here; give a file's path"));
        }
    }

    if has_root_certificate && mode.is_none() {
        warnings.push(UrlWarning::unverified("sslrootcert has no effect alone; add sslmode=verify-full"));
    }
    if has_root_certificate && mode == Some("require") {
        mode = Some("verify-ca");
        warnings.push(UrlWarning::unverified(
            "sslmode=require with sslrootcert takes any host's certificate from that CA or from one of the \
             system's; set sslmode=verify-full, or verify-ca if that is meant",
        ));
    }
    tls_options.extend(mode.map(|mode| ("sslmode".to_owned(), mode.to_owned())));
    Ok(tls_options)
}

/// The `sslmode` that is asked for in any of its spellings. The URL wins over the variables.
fn take_ssl_mode(options: &mut Options, variables: Variables) -> Result<Option<&'static str>, String> {
    let parse = |name: &str, text: String| {
        let mode = SSL_MODES.into_iter().find(|mode| mode.eq_ignore_ascii_case(&text));
        mode.ok_or_else(|| format!("{name} is not one of {}", SSL_MODES.join(", ")))
    };
    let mut requires_tls = false;
    for switch in ["ssl", "requiressl"] {
        match options.remove(switch).as_deref() {
            Some("true" | "1") => requires_tls = true,
            Some("false" | "0") | None => {}
            Some(_) => return Err(format!("{switch} is neither true nor false; set sslmode instead")),
        }
    }
    let allows_clear_text = |mode: &str| SSL_MODES[..3].contains(&mode);

    if let Some(text) = options.remove("sslmode") {
        let mode = parse("sslmode", text)?;
        if requires_tls && allows_clear_text(mode) {
            return Err("the URL asks for TLS, and its sslmode allows clear text; keep one of them".into());
        }
        return Ok(Some(mode));
    }
    let mode = variables("PGSSLMODE").map(|text| parse("PGSSLMODE", text)).transpose()?;
    requires_tls |= mode.is_none() && variables("PGREQUIRESSL").is_some_and(|text| text.starts_with('1'));
    if requires_tls && mode.is_none_or(allows_clear_text) {
        return Ok(Some("require"));
    }
    Ok(mode)
}

/// The warning, if one is due, for an option that has no effect. An error if it may have been meant to protect.
fn judge_unknown_option(name: &str, value: &str, has_password: bool) -> Result<Option<String>, String> {
    // gatepost serves only from a server that takes writes.
    if name == "target_session_attrs" && ["read-write", "primary", "any"].contains(&value) {
        return Ok(None);
    }
    // What does not look like an option may be the tail of a password, as may anything beside the option `password`.
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_-".contains(&byte));
    let option = if is_name && !value.is_empty() && !has_password {
        format!("the option {name}")
    } else {
        "an option".into()
    };

    let name = name.to_lowercase();
    let value = value.to_lowercase();
    let mut protective_names = UNSUPPORTED.iter().map(|(option, ..)| *option).chain(["sslmode"]);
    let is_misspelt = protective_names.any(|known| strsim::osa_distance(known, &name) <= 2);
    let names_tls = ["ssl", "tls", "encrypt"].iter().any(|word| name.contains(word));
    let has_tls_value = SSL_MODES[3..].contains(&value.as_str());
    let is_off = ["0", "false", "disable"].contains(&value.as_str());
    if (is_misspelt || names_tls || has_tls_value) && !is_off && !TLS_TUNING.contains(&name.as_str()) {
        return Err(format!(
            "{option} is unknown, and may be meant to protect the connection; correct it, as in \
             sslmode=verify-full, or remove it"
        ));
    }
    Ok(Some(format!("{option} is not supported, and has no effect; remove it")))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads `url` under `variable`, which is `NAME=value` or empty. Gives the warnings too.
    fn read(url: &str, variable: &str) -> Result<(PostgresUrl, String), String> {
        let variables = |name: &str| Some(variable.strip_prefix(name)?.strip_prefix('=')?.to_owned());
        let mut warnings = Vec::new();
        let url = PostgresUrl::new(url.parse().unwrap(), &variables, &mut warnings)?;
        Ok((url, warnings.into_iter().map(|warning| warning.message).collect()))
    }

    #[test]
    fn requests_for_protection_reach_sqlx_in_its_own_words() {
        for (query, variable, expected) in [
            ("ssl=true", "", "sslmode=require"),
            ("requiressl=1", "PGSSLMODE=disable", "sslmode=require"),
            ("ssl=true", "PGSSLMODE=verify-full", "sslmode=verify-full"),
            ("", "PGREQUIRESSL=1", "sslmode=require"),
            ("sslmode=disable", "PGSSLMODE=require", "sslmode=disable"),
            ("ssl-mode=REQUIRE&ssl-ca=ca", "", "sslrootcert=ca&sslmode=verify-ca"),
            ("sslmode=require", "PGSSLROOTCERT=ca", "sslrootcert=ca&sslmode=verify-ca"),
            ("sslrootcert=system", "", "sslmode=verify-full"),
            ("channel_binding=prefer&options=-cx%3Dy", "PGCHANNELBINDING=require", "options=-cx%3Dy"),
        ] {
            let (url, _) = read(&format!("postgres://db/?{query}"), variable).unwrap();
            assert_eq!(url.expose(), format!("postgres://db/?{expected}"), "{query} {variable}");
        }
    }

    #[test]
    fn protection_that_cannot_be_given_is_refused_by_name() {
        for (query, variable, name) in [
            ("channel_binding=require", "", "channel_binding"),
            ("chanel_binding=hunter2", "", "chanel_binding"),
            ("sslmod=require", "", "sslmod"),
            ("tls=hunter2", "", "tls"),
            ("mode=verify-full", "", "mode"),
            ("ssl=hunter2", "", "ssl"),
            ("ssl=true&sslmode=prefer", "", "sslmode"),
            ("sslcrl=hunter2", "", "sslcrl"),
            ("sslmode=require&sslrootcert=system", "", "verify-full"),
            ("", "PGSSLMODE=hunter2", "PGSSLMODE"),
            ("sslmode=verify-ca", "PGSSLROOTCERT=-----BEGIN hunter2", "PEM text"),
            ("", "PGGSSENCMODE=require", "PGGSSENCMODE"),
            ("", "PGSSLMINPROTOCOLVERSION=TLSv1.3", "PGSSLMINPROTOCOLVERSION"),
        ] {
            let error = read(&format!("postgres://db/?{query}"), variable).err().expect(name);
            assert!(error.contains(name) && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn an_option_with_no_effect_is_a_warning_that_quotes_no_value() {
        for (query, expected) in [
            ("pasword=hunter2", "the option pasword is not supported"),
            ("sslpassword=hunter2", "the option sslpassword is not supported"),
            ("password=a&hunter2", "an option is not supported"),
            ("password=a&hunter=2", "an option is not supported"),
            ("sslrootcert=hunter2", "add sslmode=verify-full"),
            ("sslmode=require&sslrootcert=hunter2", "or verify-ca if that is meant"),
        ] {
            let (_, warnings) = read(&format!("postgres://db/?{query}"), "").unwrap();
            assert!(warnings.contains(expected) && !warnings.contains("hunter2"), "{warnings}");
        }
        let sound = "postgres://db/?sslmode=verify-ca&sslrootcert=ca&target_session_attrs=read-write";
        assert_eq!(read(sound, "").unwrap().1, "");
    }

    #[test]
    fn only_the_password_is_left_out_of_a_comparison() {
        let url = |text| read(text, "").unwrap().0;
        let first = url("postgres://ann:one@db/a");
        assert!(first == url("postgres://ann:two@db/a"));
        assert!(first == url("postgres://ann@db/a?password=two"));
        assert!(first != url("postgres://bob:one@db/a"));
        assert!(first != url("postgres://ann:one@db/b"));
        assert!(first != url("postgres://ann:one@db/a?sslmode=require"));
    }
}

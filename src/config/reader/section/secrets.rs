//! Reading secrets, which are given inline or in a file, and never printed.

use super::Section;
use crate::config::reader::layers::Layer;
use crate::config::reader::problem::{CONFLICT, INVALID_VALUE, Impact, UNREADABLE_FILE, WEAK_SECRET};
use crate::config::reader::values;
use crate::util::secret::Secret;

/// The least length of a secret that counts as strong.
pub const MIN_SECRET_BYTES: usize = 32;

impl Section<'_> {
    /// The secret in `key`, or in the file that `<key>_file` names: whichever is set in the later layer.
    pub fn secret(&self, key: &str) -> Option<Secret> {
        let file_key = format!("{key}_file");
        let inline_layer = self.layer_of_scalar(key);
        let file_layer = self.layer_of_scalar(&file_key);
        if inline_layer.is_some() && inline_layer == file_layer {
            self.report(key, CONFLICT, format!("{} is set too; keep one", self.location(&file_key)));
        }
        // `None`, for a key that is not set, is less than any layer.
        let is_in_file = file_layer > inline_layer;
        let text = if is_in_file {
            self.read_secret_file(&file_key)?
        } else {
            self.table.entries.get(key)?.as_str()?.to_owned()
        };
        if text.trim().is_empty() {
            if is_in_file {
                self.report(&file_key, INVALID_VALUE, "the file is empty; write the secret into it");
            }
            return None;
        }
        self.record_effective(key, "\"********\"".into());
        Some(Secret::new(text.trim()))
    }

    /// Like [`secret`](Self::secret), but reports one that is short or is a sample's placeholder.
    pub fn strong_secret(&self, key: &str) -> Option<Secret> {
        let secret = self.secret(key)?;
        if secret.expose().len() < MIN_SECRET_BYTES {
            let remedy = "`gatepost keygen` makes a good one";
            self.report(key, WEAK_SECRET, format!("is shorter than {MIN_SECRET_BYTES} bytes; {remedy}"));
        } else if let Err(why) = values::refuse_placeholder(secret.expose()) {
            self.report(key, WEAK_SECRET, why);
        }
        Some(secret)
    }

    /// Runs `read`, which reads something that callers are verified by. `None` if it reports a problem.
    ///
    /// Such a problem does not hold up a reload. Emptying or deleting a file is how an operator withdraws a
    /// credential, and keeping the old settings would keep it valid.
    pub fn withdrawable<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        self.reader.diagnostics.with_impact(Impact::Credential, read)
    }

    /// A [`strong_secret`](Self::strong_secret) that is [`withdrawable`](Self::withdrawable). A random secret
    /// takes the place of a withdrawn one, since having none would turn off the checks that need it.
    pub fn withdrawable_secret(&self, key: &str) -> Option<Secret> {
        self.withdrawable(|| self.strong_secret(key)).unwrap_or_else(|| self.stand_in_secret(key))
    }

    /// A random secret for the withdrawn `key`. Nobody knows it, so it verifies nothing.
    pub fn stand_in_secret(&self, key: &str) -> Option<Secret> {
        let report = |_: &_| self.report(key, INVALID_VALUE, "cannot be withdrawn: no random numbers");
        Secret::generate().inspect_err(report).ok()
    }

    fn layer_of_scalar(&self, key: &str) -> Option<Layer> {
        self.scalar(key)?;
        self.origin(key).map(|origin| origin.layer)
    }

    /// The secret itself may have been put where its file's path belongs, so the path is printed only if such
    /// a file exists.
    fn read_secret_file(&self, file_key: &str) -> Option<String> {
        let path = self.resolve(file_key, self.scalar(file_key)?);
        let contents = self.reader.files.read(&path);
        let exists = path.exists();
        if exists {
            self.record_effective(file_key, format!("{path:?}"));
        }
        match contents {
            Ok(text) => return Some(text),
            Err(why) if exists => self.report(file_key, UNREADABLE_FILE, why),
            Err(_) => {
                let message =
                    "cannot read it: there is no such file. This takes a file's path, not the secret";
                self.report(file_key, UNREADABLE_FILE, message);
            }
        }
        None
    }
}

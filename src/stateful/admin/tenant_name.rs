//! Which names a new tenant may have. A name that a reader would take for another tenant's is refused, since an
//! operator who picks the wrong one gives away that tenant. Stored names are never checked again.

use unicode_normalization::UnicodeNormalization;
use unicode_security::skeleton;

use crate::stateful::api::{ApiError, ApiResult};
use crate::stateful::directory::tenants::Tenant;
use crate::util::escape::is_hidden;
use crate::util::quote::Quoted;

/// Refuses a name that has characters which cannot be seen, or that looks like the name of one of `existing`.
pub fn check_new_name(name: &str, existing: &[Tenant]) -> ApiResult<()> {
    if name.trim() != name || name.contains(is_hidden) {
        return Err(ApiError::invalid(
            "name must not begin or end with white space, or hold a control or invisible character.",
        ));
    }
    let appearance = Appearance::of(name);
    match existing.iter().find(|tenant| Appearance::of(&tenant.name).resembles(&appearance)) {
        Some(tenant) => {
            Err(ApiError::conflict(format!("name looks like that of the tenant {}.", Quoted(&tenant.name))))
        }
        None => Ok(()),
    }
}

/// What is left of a name when spacing is ignored, and confusable characters are made one (Unicode TS 39 section 4).
struct Appearance {
    /// Here `I` is `l`.
    as_written: String,
    /// Here `I` is `i`.
    in_lower_case: String,
}

impl Appearance {
    fn of(name: &str) -> Self {
        let words: Vec<_> = name.split_whitespace().map(|word| word.replace(is_hidden, "")).collect();
        let visible: String = words.join(" ").nfkc().collect();
        Self {
            as_written: skeleton(&visible).flat_map(char::to_lowercase).collect(),
            in_lower_case: skeleton(&visible.to_lowercase()).collect(),
        }
    }

    fn resembles(&self, other: &Self) -> bool {
        self.as_written == other.as_written || self.in_lower_case == other.in_lower_case
    }
}

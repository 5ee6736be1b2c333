//! The ways in which an operator takes back a secret, key or certificate that is in a file.

use std::fs;

use super::Gatepost;

#[derive(Clone, Copy, Debug)]
pub enum Withdrawal {
    Emptied,
    Overwritten,
    Deleted,
}

impl Withdrawal {
    pub const ALL: [Self; 3] = [Self::Emptied, Self::Overwritten, Self::Deleted];

    /// Does this to `file`, and waits for the reload that follows.
    #[track_caller]
    pub fn apply(self, gatepost: &Gatepost, file: &str) {
        gatepost.reload_after(|| match self {
            Self::Emptied => gatepost.setup.write(file, ""),
            Self::Overwritten => gatepost.setup.write(file, "revoked"),
            Self::Deleted => fs::remove_file(gatepost.setup.path(file)).expect("the file is deleted"),
        });
    }
}

//! The properties `passphrase`, `passphrase-file` and `insecure`.

use std::fs::File;
use std::io::{self, Read};

use encoding_rs_io::DecodeReaderBytes;

use ratecontrol_proto::session::tunnel::{MIN_PASSPHRASE_LENGTH, Secret, Security};

/// The manual has used it as an example, so it is public.
const PLACEHOLDER_PASSPHRASE: &str = "change-these-words";
const MAX_FILE_SIZE: u64 = 4096;

#[derive(Clone, Default)]
pub(super) struct SecuritySettings {
    pub passphrase: Option<String>,
    pub passphrase_file: Option<String>,
    pub insecure: bool,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum PassphraseError {
    #[error("Both passphrase and passphrase-file are set. Set only one.")]
    Conflict,
    #[error("Cannot read passphrase-file `{path}`: {source}.")]
    Unreadable { path: String, source: io::Error },
    #[error(
        "The passphrase is too short: it must have at least {MIN_PASSPHRASE_LENGTH} characters."
    )]
    TooShort,
    #[error(
        "The passphrase is the placeholder `{PLACEHOLDER_PASSPHRASE}`. Generate one with `head -c 24 \
         /dev/urandom | base64 > link.key`, and set passphrase-file=link.key at both ends."
    )]
    Placeholder,
}

impl From<PassphraseError> for gst::ErrorMessage {
    fn from(error: PassphraseError) -> Self {
        gst::error_msg!(gst::LibraryError::Settings, ("{error}"))
    }
}

impl SecuritySettings {
    /// An empty passphrase is an error too: it is most likely a variable that was not set.
    pub fn load(&self) -> Result<Security, PassphraseError> {
        let passphrase = match (&self.passphrase, &self.passphrase_file) {
            (None, None) if self.insecure => return Ok(Security::Insecure),
            (None, None) => return Ok(Security::LoopbackOnly),
            (Some(_), Some(_)) => return Err(PassphraseError::Conflict),
            (Some(passphrase), None) => passphrase.clone(),
            (None, Some(path)) => read_first_line(path).map_err(|source| {
                let path = path.clone();
                PassphraseError::Unreadable { path, source }
            })?,
        };
        if passphrase == PLACEHOLDER_PASSPHRASE {
            return Err(PassphraseError::Placeholder);
        }
        let secret = Secret::new(&passphrase).ok_or(PassphraseError::TooShort)?;
        Ok(Security::Encrypted(secret))
    }
}

/// Returns the first line that is not blank, without surrounding white space.
fn read_first_line(path: &str) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_SIZE + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other(format!(
            "it exceeds {MAX_FILE_SIZE} bytes"
        )));
    }
    let text = io::read_to_string(DecodeReaderBytes::new(&bytes[..]))?;
    let line = text.trim_start_matches('\u{feff}').trim().lines().next();
    Ok(line
        .ok_or_else(|| io::Error::other("it is empty"))?
        .trim()
        .into())
}

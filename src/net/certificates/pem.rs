//! Reading certificates and keys from a PEM file, which may hold both, and other text too.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use memchr::memmem;
use rustls::pki_types::pem::{Error, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const MAX_FILE_SIZE: u64 = 4 << 20;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A file and the setting that names it. Errors are for the operator, and never quote the file: it may hold a key.
pub struct PemFile<'a> {
    setting: &'static str,
    pub path: &'a Path,
}

impl<'a> PemFile<'a> {
    pub fn named(setting: &'static str, path: &'a Option<PathBuf>) -> Result<PemFile<'a>, String> {
        Ok(PemFile { setting, path: path.as_deref().ok_or_else(|| format!("TLS needs --{setting}"))? })
    }

    /// The list is never empty.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        match CertificateDer::pem_slice_iter(&self.read()?).collect::<Result<Vec<_>, _>>() {
            Ok(found) if found.is_empty() => Err(self.fault("it holds no certificate in PEM form")),
            found => found.map_err(|_| self.fault(DAMAGED)),
        }
    }

    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>, String> {
        let text = self.read()?;
        let is_encrypted =
            ["BEGIN ENCRYPTED", "4,ENCRYPTED"].iter().any(|sign| memmem::find(&text, sign.as_bytes()).is_some());
        PrivateKeyDer::from_pem_slice(&text).map_err(|error| match error {
            _ if is_encrypted => {
                self.fault("the key is encrypted. Decrypt it with openssl pkey -in FILE -out NEW-FILE")
            }
            Error::NoItemsFound => self.fault("it holds no unencrypted private key in PEM form"),
            _ => self.fault(DAMAGED),
        })
    }

    /// Reads the file, and normalizes the variations that OpenSSL allows and rustls does not.
    fn read(&self) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        let len = File::open(self.path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
        if len.map_err(|error| self.fault(error))? as u64 > MAX_FILE_SIZE {
            return Err(self.fault("it is larger than 4 MB"));
        }
        let mut text = Vec::with_capacity(bytes.len() + 1);
        for line in bytes.split(|&byte| byte == b'\n') {
            // Concatenated files may each start with a byte order mark.
            text.extend_from_slice(match line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii_end() {
                b"-----BEGIN X509 CERTIFICATE-----" | b"-----BEGIN TRUSTED CERTIFICATE-----" => {
                    b"-----BEGIN CERTIFICATE-----"
                }
                b"-----END X509 CERTIFICATE-----" | b"-----END TRUSTED CERTIFICATE-----" => {
                    b"-----END CERTIFICATE-----"
                }
                line => line,
            });
            text.push(b'\n');
        }
        Ok(text)
    }

    pub fn fault(&self, why: impl ToString) -> String {
        format!("cannot use {} {}: {}", self.setting, self.path.display(), why.to_string())
    }

    pub fn warn(&self, what: &str) {
        tracing::warn!("in {} {}, {what}", self.setting, self.path.display());
    }
}

const DAMAGED: &str = "a PEM block in it is damaged or cut short";

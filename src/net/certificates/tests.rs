//! The certificates come from OpenSSL, by `fixtures.sh`. Each test says what time it is, so none of them ever expires.

use std::time::Duration;

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::danger::ClientCertVerifier;
use rustls::time_provider::TimeProvider;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, Connection, Error, ServerConnection, SignatureScheme};
use tempfile::TempDir;

use super::verifier::{HandshakeResult, Signature};
use super::*;
use crate::config::Setting;
use crate::net::handshake_log;

const FIXTURES: &str = include_str!("fixtures.pem");
const KINDS: [&str; 8] = ["p256", "p384", "p521", "ed25519", "rsa2048", "rsa4608", "pss", "pss-sha384"];
const FORMS: [&str; 3] = ["leaf", "ca", "v1"];

fn pem(name: &str) -> &'static str {
    FIXTURES.split("\n= ").find_map(|part| part.strip_prefix(name)).unwrap_or_else(|| panic!("no fixture {name}"))
}

fn certificates(names: &str) -> Vec<CertificateDer<'static>> {
    let read = |name| CertificateDer::from_pem_slice(pem(&format!("{name}.crt")).as_bytes()).unwrap();
    names.split(' ').map(read).collect()
}

/// A number of days after the fixtures were made. The fixtures are valid for 3,650 days.
#[derive(Debug)]
struct Day(i64);

const TODAY: Day = Day(2);

impl TimeProvider for Day {
    fn current_time(&self) -> Option<UnixTime> {
        let made: u64 = FIXTURES.lines().next()?.rsplit(' ').next()?.parse().ok()?;
        Some(UnixTime::since_unix_epoch(Duration::from_secs(made.checked_add_signed(self.0 * 86_400)?)))
    }
}

fn verifier(trusted: &str) -> Verifier {
    let mut authorities = Authorities::default();
    for encoded in certificates(trusted) {
        authorities.add(Certificate::parse(&encoded).unwrap().subject, &encoded);
    }
    Verifier::new(authorities, true).unwrap()
}

/// The error is what the log is told.
fn verify(verifier: &Verifier, shown: &[CertificateDer], day: Day) -> Result<(), String> {
    let outcome = verifier.verify_client_cert(&shown[0], &shown[1..], day.current_time().unwrap());
    outcome.map(drop).map_err(|_| take_cause_of_refusal().unwrap())
}

#[track_caller]
fn accepts(trusted: &str, shown: &str) {
    assert_eq!(verify(&verifier(trusted), &certificates(shown), TODAY), Ok(()), "{shown}");
}

#[track_caller]
fn refuses_on(day: Day, trusted: &str, shown: &str, refused: &str, fault: &str) {
    let cause = verify(&verifier(trusted), &certificates(shown), day).expect_err(shown);
    assert!(cause.starts_with(&format!("the certificate \"CN={refused}\" {fault}")), "{cause}");
}

/// Asserts a refusal for a fault in the client's own certificate.
#[track_caller]
fn refuses(trusted: &str, shown: &str, fault: &str) {
    refuses_on(TODAY, trusted, shown, shown.split([' ', '#']).next().unwrap(), fault);
}

#[test]
fn a_trusted_authority_may_issue_a_client_any_form_of_certificate() {
    for form in FORMS {
        accepts("root", form);
        accepts("root#impostor root", form);
        accepts("root-v1", &format!("{form}-by-root-v1"));
        accepts("middle", &format!("{form}-by-middle"));
    }
}

#[test]
fn a_self_signed_certificate_is_accepted_only_if_it_is_the_trusted_one() {
    for name in KINDS.into_iter().chain(["pinned", "pinned-sha512", "root-v1"]) {
        accepts(name, name);
        refuses("root", name, "is self-signed, and is not in tls-ca-cert-file");
    }
    refuses("p256", "p256#impostor", "has no valid signature");
    refuses("root", "root", "has a key usage without digitalSignature");
}

#[test]
fn every_kind_of_key_can_sign_in_a_chain() {
    for kind in KINDS {
        accepts(kind, &format!("under-{kind} by-{kind}"));
    }
    accepts("rsa2048", "pss-by-rsa2048");
    accepts("root", "leaf-by-middle p521 middle#brief middle root");
}

#[test]
fn a_certificate_is_refused_outside_its_dates() {
    for (trusted, name) in [("root", "leaf"), ("root", "ca"), ("root", "v1"), ("p256", "p256")] {
        refuses_on(Day(-1), trusted, name, name, "is not valid before 20");
        refuses_on(Day(3651), trusted, name, name, "expired at 20");
    }
    refuses_on(TODAY, "root", "leaf-by-middle middle#brief", "middle", "expired at 20");
}

#[test]
fn another_authority_is_refused_even_under_the_same_name() {
    for form in FORMS {
        refuses("p384", form, "was issued by \"CN=root\", which is not in tls-ca-cert-file");
        refuses_on(TODAY, "p384", &format!("{form} root"), "root", "is self-signed");
        refuses("root", &format!("{form}-by-impostor root#impostor"), "has no valid signature by \"CN=root\"");
        refuses("root", &format!("{form}-by-middle"), "was issued by \"CN=middle\", which is not in");
        refuses_on(TODAY, "root", &format!("{form}-by-middle middle#impostor"), "middle", "has no valid signature");
    }
}

#[test]
fn a_client_cannot_issue_certificates() {
    for form in FORMS {
        for issuer in ["middle#leaf", "middle#v1"] {
            let chain = format!("{form}-by-middle {issuer}");
            refuses_on(TODAY, "root", &chain, "middle", "has issued another, but is not");
        }
    }
    refuses("root", "too-deep lower middle", "fails the check of its chain: PathLenConstraintViolated");
}

#[test]
fn an_unusual_certificate_needs_an_issuer_that_is_trusted_without_limits() {
    for (form, fault) in [("ca", "is marked as an authority's, so its"), ("v1", "is of X.509 version 1, so its")] {
        refuses("root", &format!("{form}-by-middle middle"), fault);
        refuses("middle#leaf middle#v1", &format!("{form}-by-middle"), fault);
        refuses("pinned", &format!("{form}-by-pinned"), fault);
        refuses("limited", &format!("{form}-outside"), fault);
    }
}

#[test]
fn the_limits_in_a_certificate_are_kept() {
    for form in ["leaf", "ca"] {
        refuses("root", &format!("{form}-for-servers"), "has an extended key usage without clientAuth");
        refuses("root", &format!("{form}-critical"), "has the unknown critical extension 1.2.3.4");
    }
    accepts("limited", "inside");
    refuses("limited", "leaf-outside", "fails the check of its chain: NameConstraintViolation");
}

#[test]
fn signatures_that_are_weak_or_cannot_be_checked_are_refused() {
    for form in FORMS {
        refuses("root", &format!("{form}-sha1"), "is signed with SHA-1");
        refuses("root", &format!("{form}-sha512"), "is signed with SHA-512 and a P-256 or P-384 key");
    }
    for name in ["by-rsa1024", "pss-by-rsa1024"] {
        refuses_on(TODAY, "rsa1024", name, "rsa1024", "has an RSA key of 1024 bits");
    }
}

#[test]
fn a_certificate_with_any_byte_changed_or_missing_is_refused() {
    for (trusted, name) in [("root", "leaf"), ("root", "ca"), ("root", "v1"), ("p256", "p256")] {
        let (verifier, sound) = (verifier(trusted), certificates(name).remove(0));
        for at in 0..sound.len() {
            let mut changed = sound.to_vec();
            changed[at] ^= 1 << (at % 8);
            for spoiled in [changed, sound[..at].to_vec()] {
                assert!(verify(&verifier, &[spoiled.into()], TODAY).is_err(), "{name} at {at}");
            }
        }
    }
}

#[test]
fn a_forged_signature_is_refused_for_every_kind_of_key() {
    for kind in KINDS {
        let mut chain = certificates(&format!("under-{kind} by-{kind}"));
        let mut forged = chain[1].to_vec();
        *forged.last_mut().unwrap() ^= 1;
        chain[1] = forged.into();
        for shown in [&chain[..], &chain[1..]] {
            let cause = format!("the certificate \"CN=by-{kind}\" has no valid signature by \"CN={kind}\"");
            assert_eq!(verify(&verifier(kind), shown, TODAY), Err(cause));
        }
    }
}

/// Settings that name files with these texts. A word such as `root.crt` stands for that fixture.
fn with_files(files: &[(&str, &str)]) -> (Settings, TempDir) {
    let (mut settings, directory) = (Settings::default(), TempDir::new().unwrap());
    for (name, text) in files {
        let expand = |word| if str::contains(word, '.') { format!("{}\n", pem(word)) } else { format!("{word} ") };
        let path = directory.path().join(name);
        std::fs::write(&path, text.split(' ').map(expand).collect::<String>()).unwrap();
        Setting::named(&format!("tls-{name}-file")).unwrap().set(&mut settings, path.to_str().unwrap()).unwrap();
    }
    (settings, directory)
}

fn server(certificate: &str, key: &str, trusted: &str) -> Result<ServerConfig, String> {
    let (settings, _directory) = with_files(&[("cert", certificate), ("key", key), ("ca-cert", trusted)]);
    let mut config = ServerConfig::clone(&*load_at(&settings, TODAY.current_time().unwrap().as_secs())?);
    config.time_provider = Arc::new(TODAY);
    Ok(config)
}

/// A client that expects exactly these certificates from the server, and checks that it has their key.
#[derive(Debug)]
struct PinnedServer(Vec<CertificateDer<'static>>, Verifier);

impl ServerCertVerifier for PinnedServer {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        rest: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        assert_eq!((own, rest), (&self.0[0], &self.0[1..]));
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], server: &CertificateDer, signed: &Signature) -> HandshakeResult {
        self.1.verify_tls12_signature(message, server, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], server: &CertificateDer, signed: &Signature) -> HandshakeResult {
        self.1.verify_tls13_signature(message, server, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.supported_verify_schemes()
    }
}

type Version = &'static rustls::SupportedProtocolVersion;

/// The client shows the certificates `shown`, and signs with the key of `signer`. The error is what the log is told.
fn handshake(server: ServerConfig, version: Version, expected: &str, shown: &str, signer: &str) -> Result<(), String> {
    let (owner, key) = (certificates(signer), PrivateKeyDer::from_pem_slice(pem(&format!("{signer}.key")).as_bytes()));
    let key = PrivateKey::new(&key.unwrap(), &Certificate::parse(&owner[0]).unwrap().key().unwrap()).ok().unwrap();
    let identity = SingleCertAndKey::from(CertifiedKey::new(certificates(shown), Arc::new(key)));
    let client = ClientConfig::builder_with_provider(provider().into()).with_protocol_versions(&[version]).unwrap();
    let client = client
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(PinnedServer(certificates(expected), verifier("root"))))
        .with_client_cert_resolver(Arc::new(identity));
    let mut client = Connection::from(ClientConnection::new(client.into(), "larder".try_into().unwrap()).unwrap());
    let mut server = Connection::from(ServerConnection::new(server.into()).unwrap());
    for _round_trip in 0..2 {
        deliver(&mut client, &mut server).map_err(|error| handshake_log::cause(&error, Some(version.version)))?;
        deliver(&mut server, &mut client).unwrap();
    }
    assert!(!server.is_handshaking() && server.peer_certificates().is_some());
    Ok(())
}

fn deliver(from: &mut Connection, to: &mut Connection) -> Result<(), Error> {
    let mut bytes = Vec::new();
    while from.wants_write() {
        from.write_tls(&mut bytes).unwrap();
    }
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        to.read_tls(&mut rest).unwrap();
        to.process_new_packets()?;
    }
    Ok(())
}

#[test]
fn one_self_signed_certificate_serves_as_server_authority_and_client() {
    for kind in KINDS {
        let both = format!("{kind}.key {kind}.crt");
        let config = server(&both, &both, &both).unwrap();
        // rustls's client does not know the schemes of RSA-PSS keys, so tests/clients tries those with OpenSSL.
        for version in [&TLS12, &TLS13].into_iter().filter(|_| !kind.starts_with("pss")) {
            assert_eq!(handshake(config.clone(), version, kind, kind, kind), Ok(()), "{kind}");
        }
    }
}

#[test]
fn a_trusted_certificate_is_of_no_use_without_its_key() {
    let config = server("p256.crt", "p256.key", "root.crt p256#impostor.crt rsa4608.crt p521.crt").unwrap();
    for version in [&TLS12, &TLS13] {
        for (shown, signer) in [("p256#impostor", "p256"), ("rsa4608", "rsa2048"), ("p521", "p384"), ("v1", "rsa2048")]
        {
            let cause = handshake(config.clone(), version, "p256", shown, signer).unwrap_err();
            assert!(cause.contains("\" was shown in a handshake that"), "{cause}");
        }
    }
}

#[test]
fn a_client_with_a_key_that_is_not_accepted_is_named() {
    for (name, fault) in [("rsa1024", "an RSA key of 1024 bits"), ("k256", "a key on a curve"), ("ed448", "an Ed448")] {
        let config = server("p256.crt", "p256.key", &format!("{name}.crt")).unwrap();
        let cause = handshake(config, &TLS13, "p256", name, "p256").unwrap_err();
        assert!(cause.starts_with(&format!("the certificate \"CN={name}\" has {fault}")), "{cause}");
    }
}

#[test]
fn the_server_completes_its_chain_from_the_trusted_certificates() {
    let config = server("v1-by-middle.crt", "p256.key", "middle#impostor.crt middle#brief.crt middle.crt root.crt");
    assert_eq!(handshake(config.unwrap(), &TLS13, "v1-by-middle middle", "v1", "p256"), Ok(()));
}

#[test]
fn files_that_cannot_be_used_are_named_with_the_cause() {
    let malformed = "-----BEGIN CERTIFICATE-----\nMAA=\n-----END CERTIFICATE-----";
    let encrypted = "-----BEGIN ENCRYPTED PRIVATE KEY-----\nMAA=\n-----END ENCRYPTED PRIVATE KEY-----";
    for (certificate, key, trusted, setting, cause) in [
        ("p256.key", "p256.key", "root.crt", "cert", "it holds no certificate"),
        (malformed, "p256.key", "root.crt", "cert", "its first certificate is malformed"),
        ("rsa1024.crt", "p256.key", "root.crt", "cert", "\"CN=rsa1024\" has an RSA key of 1024 bits"),
        ("ed448.crt", "p256.key", "root.crt", "cert", "\"CN=ed448\" has an Ed448 key"),
        ("p256.crt", "p256.crt", "root.crt", "key", "it holds no unencrypted private key"),
        ("p256.crt", encrypted, "root.crt", "key", "the key is encrypted"),
        ("root.crt p256.crt", "p256.key", "root.crt", "key", "whose first certificate is \"CN=root\""),
        ("pss.crt", "rsa2048.key", "root.crt", "key", "it is not the key of"),
        ("p256.crt", "p256.key", malformed, "ca-cert", "every certificate in it is malformed"),
        ("p256.crt", "p256.key", "-----BEGIN CERTIFICATE-----\nMAA=", "ca-cert", "damaged or cut short"),
    ] {
        let error = server(certificate, key, trusted).unwrap_err();
        assert!(error.starts_with(&format!("cannot use tls-{setting}-file ")) && error.contains(cause), "{error}");
    }
    let config = server("p256.crt", "p256.key", &format!("{malformed} root.crt")).unwrap();
    assert_eq!(handshake(config, &TLS13, "p256", "leaf", "p256"), Ok(()));
}

/// Connects a replica with these files to `primary`. Returns the certificates that the primary saw, or the cause.
fn link(primary: ServerConfig, files: &[(&str, &str)], day: Day) -> Result<Chain, String> {
    let (settings, _directory) = with_files(files);
    let mut config = ClientConfig::clone(&*load_client_at(&settings, TODAY.current_time().unwrap().as_secs())?);
    config.time_provider = Arc::new(day);
    let mut replica = Connection::from(ClientConnection::new(config.into(), "any.name".try_into().unwrap()).unwrap());
    let mut primary = Connection::from(ServerConnection::new(primary.into()).unwrap());
    for _round_trip in 0..2 {
        let outcome = deliver(&mut replica, &mut primary).and_then(|()| deliver(&mut primary, &mut replica));
        outcome.map_err(|error| handshake_log::cause(&error, None))?;
    }
    assert!(!replica.is_handshaking() && !primary.is_handshaking());
    Ok(primary.peer_certificates().unwrap().into())
}

/// Whether a replica that trusts `trusted` accepts a primary that shows `shown`.
fn check_primary(trusted: &str, shown: &str, day: Day) -> Result<(), String> {
    let files = [("ca-cert", trusted), ("cert", "p384.crt"), ("key", "p384.key")];
    link(server(shown, "p256.key", "p384.crt").unwrap(), &files, day).map(drop)
}

#[test]
fn one_self_signed_certificate_serves_a_primary_and_its_replica() {
    for kind in KINDS.into_iter().filter(|kind| !kind.starts_with("pss")) {
        let both = &*format!("{kind}.key {kind}.crt");
        let files = [("ca-cert", both), ("cert", both), ("key", both)];
        assert_eq!(link(server(both, both, both).unwrap(), &files, TODAY), Ok(certificates(kind)));
    }
}

#[test]
fn a_replica_accepts_any_form_of_certificate_from_its_authority_under_any_name() {
    for shown in ["leaf.crt", "ca.crt", "v1.crt", "leaf-for-servers.crt", "ca-for-servers.crt"] {
        assert_eq!(check_primary("root.crt", shown, TODAY), Ok(()), "{shown}");
    }
    for kind in KINDS {
        assert_eq!(check_primary(&format!("{kind}.crt"), &format!("under-{kind}.crt by-{kind}.crt"), TODAY), Ok(()));
    }
}

#[test]
fn a_replica_refuses_a_primary_that_it_cannot_trust() {
    for form in FORMS {
        for (trusted, variant, day, fault) in [
            ("p521.crt", "", TODAY, "which is not in tls-ca-cert-file"),
            ("root.crt", "-by-impostor", TODAY, "has no valid signature"),
            ("root.crt", "-sha1", TODAY, "is signed with SHA-1"),
            ("root.crt", "", Day(3651), "expired at"),
        ] {
            let cause = check_primary(trusted, &format!("{form}{variant}.crt"), day).unwrap_err();
            assert!(cause.contains(fault), "{cause}");
        }
    }
}

#[test]
fn a_replica_refuses_a_primary_without_the_key_of_its_certificate() {
    let (settings, _directory) = with_files(&[("cert", "p256.crt"), ("key", "p256.key")]);
    let [file, key_file] = [&settings.tls_cert_file, &settings.tls_key_file].map(|path| PemFile::named("", path));
    let (_, key) = identity(&file.unwrap(), &key_file.unwrap()).unwrap();
    let mut primary = server("p256.crt", "p256.key", "root.crt").unwrap();
    primary.cert_resolver = resolver(certificates("p256#impostor"), key, &Authorities::default(), 0);
    let cause = link(primary, &[("ca-cert", "p256#impostor.crt")], TODAY).unwrap_err();
    assert!(cause.contains("was shown in a handshake that"), "{cause}");
}

#[test]
fn a_replica_shows_its_client_certificate_or_else_its_own_or_none() {
    let shown = |files: &[_]| link(server("leaf.crt", "p256.key", "root.crt").unwrap(), files, TODAY);
    let files = [
        ("ca-cert", "root.crt middle.crt"),
        ("cert", "v1.crt"),
        ("key", "p256.key"),
        ("client-cert", "leaf-by-middle.crt"),
        ("client-key", "p256.key"),
    ];
    assert_eq!(shown(&files), Ok(certificates("leaf-by-middle middle")));
    assert_eq!(shown(&files[..4]).unwrap_err(), "TLS needs --tls-client-key-file");
    assert_eq!(shown(&files[..3]), Ok(certificates("v1")));
    assert!(shown(&files[..1]).unwrap_err().starts_with("it showed no certificate"));
    assert!(shown(&[]).unwrap_err().starts_with("TLS needs --tls-ca-cert-file"));
}

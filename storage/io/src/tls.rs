//! TLS over a [`Connection`], from PEM files.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor};
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{
    self, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::Connection;

/// The first byte of a TLS handshake. No frame of CQL or between nodes begins with it.
const HANDSHAKE_RECORD: u8 = 0x16;

/// What one side shows of itself: a certificate chain, and a private key, which may be in the same file.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub certificates: &'a Path,
    pub key: &'a Path,
}

#[derive(Clone)]
pub struct TlsServer {
    acceptor: TlsAcceptor,
    allows_plain: bool,
}

impl TlsServer {
    /// With `authorities`, a client must show a certificate that one of them has signed.
    pub fn new(identity: Identity, authorities: Option<&Path>, allows_plain: bool) -> Result<Self, String> {
        let verifier = match authorities {
            Some(path) => WebPkiClientVerifier::builder_with_provider(roots(path)?, provider())
                .build()
                .map_err(about(path))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.with_client_cert_verifier(verifier);
        let config = builder.with_single_cert(certificates(identity.certificates)?, key(identity.key)?);
        Ok(Self { acceptor: Arc::new(config.map_err(about(identity.key))?).into(), allows_plain })
    }

    /// Also says whether the connection is encrypted. It waits for as long as the client takes.
    pub async fn accept(
        &self,
        Connection { mut reader, writer, peer, cork }: Connection,
    ) -> io::Result<(Connection, bool)> {
        let first = reader.read_u8().await?;
        let reader = Box::new(io::Cursor::new([first]).chain(reader));
        if first == HANDSHAKE_RECORD {
            Ok((halves(self.acceptor.accept(tokio::io::join(reader, writer)).await?, peer, cork), true))
        } else if self.allows_plain {
            Ok((Connection { reader, writer, peer, cork }, false))
        } else {
            Err(io::Error::new(io::ErrorKind::InvalidData, "it does not use TLS, which this port requires"))
        }
    }
}

#[derive(Clone)]
pub struct TlsClient(pub Arc<ClientConfig>);

impl TlsClient {
    /// A server's certificate must be signed by one of `authorities`, and with `checks_address` must name the
    /// address that was dialed.
    pub fn new(identity: Option<Identity>, authorities: &Path, checks_address: bool) -> Result<Self, String> {
        let roots = roots(authorities)?;
        let full = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider())
            .build()
            .map_err(about(authorities))?;
        let verifier: Arc<dyn ServerCertVerifier> =
            if checks_address { full } else { Arc::new(AnyAddress { roots, full }) };
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        Ok(Self(Arc::new(match identity {
            Some(own) => builder
                .with_client_auth_cert(certificates(own.certificates)?, key(own.key)?)
                .map_err(about(own.key))?,
            None => builder.with_no_client_auth(),
        })))
    }

    pub async fn connect(
        &self,
        Connection { reader, writer, peer, cork }: Connection,
    ) -> io::Result<Connection> {
        let stream = tokio::io::join(reader, writer);
        Ok(halves(TlsConnector::from(self.0.clone()).connect(peer.ip().into(), stream).await?, peer, cork))
    }
}

/// Checks all but the name in a certificate.
#[derive(Debug)]
struct AnyAddress {
    roots: Arc<RootCertStore>,
    full: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for AnyAddress {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let algorithms = provider().signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own)?,
            &self.roots,
            chain,
            now,
            algorithms,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.full.verify_tls12_signature(message, signer, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.full.verify_tls13_signature(message, signer, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.full.supported_verify_schemes()
    }
}

fn halves(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    peer: std::net::SocketAddr,
    cork: crate::Cork,
) -> Connection {
    let (reader, writer) = tokio::io::split(stream);
    Connection { reader: Box::new(reader), writer: Box::new(writer), peer, cork }
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

fn about<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> String {
    move |error| format!("{}: {error}", path.display())
}

/// The library's other messages quote the file, which may hold a key.
fn unreadable(path: &Path, wanted: &str, error: pem::Error) -> String {
    match error {
        pem::Error::Io(error) => about(path)(error),
        _ => format!(
            "{} holds no {wanted} in PEM form; convert a Java keystore with keytool and openssl",
            path.display()
        ),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    all.map_err(|error| unreadable(path, "certificate", error))
}

/// When the first of a file's certificates expires, in seconds since the Unix epoch.
pub fn certificate_expiry(path: &Path) -> Result<i64, String> {
    certificates(path)?.iter().try_fold(i64::MAX, |first, certificate| {
        let certificate = Certificate::from_der(certificate).map_err(about(path))?;
        Ok(first.min(certificate.tbs_certificate().validity().not_after.to_unix_duration().as_secs() as i64))
    })
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, "unencrypted private key", error))
}

fn roots(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    certificates(path)?
        .into_iter()
        .try_for_each(|certificate| roots.add(certificate))
        .map_err(about(path))?;
    Ok(Arc::new(roots))
}

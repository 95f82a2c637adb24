//! Reads certificates and keys, in the forms that tools save them in.

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use space_core::text::decode_text;

const PKCS_12: &str =
    "it is a PKCS #12 bundle; turn it into PEM with `openssl pkcs12 -noenc -in FILE -out both.pem`";

enum Form<'a> {
    Pem(String),
    Der(&'a [u8]),
}

fn form_of(file: &[u8]) -> Result<Form<'_>, String> {
    // A sequence of DER, and its content. No text has such a second byte, unless it is very short.
    let content = match file {
        [0x30, 0x80, content @ ..] | [0x30, 0x81, _, content @ ..] => Some(content),
        [0x30, 0x82, _, _, content @ ..] | [0x30, 0x83, _, _, _, content @ ..] => Some(content),
        [0x30, length, content @ ..] if usize::from(*length) == content.len() => Some(content),
        _ => None,
    };
    match content {
        Some([0x02, 0x01, 0x03, ..]) => Err(PKCS_12.to_owned()),
        Some(_) => Ok(Form::Der(file)),
        // Files that were joined have a mark each, and may lack a last line's end. Pasted ones are indented.
        None => {
            let text =
                decode_text(file)?.replace('\u{feff}', "").replace("-----BEGIN", "\n-----BEGIN");
            Ok(Form::Pem(text.split(['\r', '\n']).map(str::trim).collect::<Vec<_>>().join("\n")))
        }
    }
}

/// There is at least one.
pub fn certificates_in(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = match form_of(file)? {
        Form::Pem(text) => text,
        Form::Der(der) => {
            let certificate = CertificateDer::from(der.to_vec());
            let refusal = |_| "it is DER, but not one certificate of X.509 version 3".to_owned();
            return ParsedCertificate::try_from(&certificate)
                .map(drop)
                .map_err(refusal)
                .map(|()| vec![certificate]);
        }
    };
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let all = all.map_err(damaged)?;
    let others = [
        ("PRIVATE KEY-", ", only a private key"),
        ("CERTIFICATE REQUEST-", ", only a request for one"),
        ("PKCS7-", ", but PKCS #7; turn that into PEM with `openssl pkcs7 -print_certs`"),
    ];
    let instead =
        others.into_iter().find(|(label, _)| text.contains(label)).map_or("", |(_, said)| said);
    if all.is_empty() { Err(format!("it holds no PEM certificate{instead}")) } else { Ok(all) }
}

/// The first in the file.
pub fn private_key_in(file: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    const DECRYPT: &str =
        "one with a passphrase can be saved without by `openssl pkey -in FILE -out plain.pem`";
    let missing = || format!("it holds no unencrypted PEM private key; {DECRYPT}");
    match form_of(file)? {
        Form::Der(der) => PrivateKeyDer::try_from(der.to_vec())
            .map_err(|_| format!("it is DER, but no unencrypted private key; {DECRYPT}")),
        Form::Pem(text) if text.contains("ENCRYPTED") => Err(missing()),
        Form::Pem(text) => {
            PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|cause| match cause {
                pem::Error::NoItemsFound => missing(),
                cause => damaged(cause),
            })
        }
    }
}

fn damaged(cause: pem::Error) -> String {
    let cause = match cause {
        pem::Error::MissingSectionEnd { .. } => "it is cut short".to_owned(),
        pem::Error::IllegalSectionStart { .. } => "a line with BEGIN is malformed".to_owned(),
        other => other.to_string(),
    };
    format!("its PEM is damaged: {cause}")
}

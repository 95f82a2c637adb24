//! Certificates as tools save them, and as time passes.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

use crate::http::get;
use crate::processes::space_command;
use crate::support::*;

/// As `openssl req -x509` makes it: signed by itself, and marked as an authority's.
fn self_made(key: &KeyPair, names: &[&str], last_year: i32) -> rcgen::Certificate {
    let mut params =
        CertificateParams::new(names.iter().map(|name| name.to_string()).collect::<Vec<_>>())
            .unwrap();
    (params.is_ca, params.not_after) =
        (IsCa::Ca(BasicConstraints::Unconstrained), date_time_ymd(last_year, 1, 1));
    params.self_signed(key).unwrap()
}

fn save(folder: &Path, name: &str, content: impl AsRef<[u8]>) -> std::path::PathBuf {
    std::fs::write(folder.join(name), content).unwrap();
    folder.join(name)
}

async fn serve(
    folder: &Path,
    chain: impl AsRef<[u8]>,
    key: impl AsRef<[u8]>,
) -> Result<Server, space_server::ServerError> {
    let builder =
        Server::builder().certificate(save(folder, "chain", chain), save(folder, "key", key));
    builder.host("localhost").http(([127, 0, 0, 1], 0).into()).start().await
}

async fn connect(
    url: SpaceUrl,
    folder: &Path,
    authorities: impl AsRef<[u8]>,
) -> Result<Space, Error> {
    Space::builder().ca_file(save(folder, "ca", authorities)).connect(url).await
}

#[test]
fn a_certificate_can_be_its_own_authority_while_it_is_in_date_and_for_no_other_name() {
    run(async {
        let (folder, key) = (tempfile::tempdir().unwrap(), KeyPair::generate().unwrap());
        for (names, last_year, refusal) in [
            (&["localhost"][..], 2200, None),
            (&[], 2200, None),
            (&["localhost"], 2020, Some("has expired")),
            (&["elsewhere.test"], 2200, Some("use a name from its subjectAltName")),
        ] {
            let own = self_made(&key, names, last_year).pem();
            let server = serve(folder.path(), &own, key.serialize_pem()).await.unwrap();
            match refusal {
                None => drop(connect(server.url(), folder.path(), &own).await?),
                Some(said) => assert_says(
                    connect(server.url(), folder.path(), &own).await.unwrap_err(),
                    &[said],
                ),
            }
            let other = self_made(&KeyPair::generate().unwrap(), names, 2200).pem();
            assert!(matches!(
                connect(server.url(), folder.path(), other).await,
                Err(Error::Untrusted { .. })
            ));
        }
        Ok(())
    });
}

#[test]
fn files_work_as_der_or_joined_and_others_name_their_cause() {
    run(async {
        let (folder, key) = (tempfile::tempdir().unwrap(), KeyPair::generate().unwrap());
        let (own, other) = (
            self_made(&key, &["localhost"], 2200),
            self_made(&KeyPair::generate().unwrap(), &[], 2200),
        );
        let joined = format!(
            "\u{feff}{}\u{feff}{}",
            other.pem().trim_end(),
            own.pem().replace('\n', "\r\n")
        );
        let both = joined.clone() + &key.serialize_pem();
        for (chain, key) in
            [(own.der().to_vec(), key.serialize_der()), (joined.into(), both.into())]
        {
            let server = serve(folder.path(), &chain, key).await.unwrap();
            connect(server.url(), folder.path(), chain).await?;
        }
        let (pem, plain) = (own.pem(), key.serialize_pem());
        let (bundle, locked) =
            (b"\x30\x82\x09\x00\x02\x01\x03\x30", plain.replace("PRIVATE", "ENCRYPTED PRIVATE"));
        let cases: [(&[u8], &[u8], &str); 6] = [
            (bundle, plain.as_bytes(), "openssl pkcs12"),
            (pem.as_bytes(), bundle, "openssl pkcs12"),
            (plain.as_bytes(), pem.as_bytes(), "only a private key"),
            (pem.as_bytes(), locked.as_bytes(), "passphrase"),
            (&pem.as_bytes()[..200], plain.as_bytes(), "cut short"),
            (other.der(), plain.as_bytes(), "has no certificate for the key"),
        ];
        for (chain, key, said) in cases {
            assert_says(serve(folder.path(), chain, key).await.unwrap_err(), &[said]);
        }
        Ok(())
    });
}

#[test]
fn an_expired_certificate_shows_in_the_metrics_until_its_files_are_replaced() {
    run(async {
        let (folder, key) = (tempfile::tempdir().unwrap(), KeyPair::generate().unwrap());
        let server =
            serve(folder.path(), self_made(&key, &["localhost"], 2020).pem(), key.serialize_pem())
                .await
                .unwrap();
        let metrics = || get(server.http_addr().unwrap(), "/metrics", "").1;
        assert_says(metrics(), &["certificate_valid 0\n", "expiry_timestamp_seconds 1577836800\n"]);
        let key = KeyPair::generate().unwrap();
        let renewed = self_made(&key, &["localhost"], 2200).pem();
        save(folder.path(), "chain", &renewed);
        save(folder.path(), "key", key.serialize_pem());
        until(async || metrics().contains("certificate_valid 1\n")).await;
        connect(server.url(), folder.path(), renewed).await.map(drop)
    });
}

#[test]
fn the_log_warns_of_another_name_and_of_a_new_key_that_the_pin_would_not_fit() {
    run(async {
        for (host, said) in [
            (&["--host", "localhost"][..], "subjectAltName lacks localhost"),
            (&[], "the pin in the URL would not fit"),
        ] {
            let folder = tempfile::tempdir().unwrap();
            let (here, log) = (folder.path(), folder.path().join("log"));
            let replace = || {
                let key = KeyPair::generate().unwrap();
                save(
                    here,
                    "both",
                    self_made(&key, &["elsewhere.test"], 2200).pem() + &key.serialize_pem(),
                );
            };
            replace();
            let words: Vec<_> =
                "serve --memory --listen 127.0.0.1:0 --url-file url --cert both --key both"
                    .split(' ')
                    .collect();
            let _child = space_command(&words, here)
                .args(host)
                .stderr(std::fs::File::create(&log).unwrap())
                .spawn()
                .unwrap();
            until(async || here.join("url").exists()).await;
            replace();
            until(async || std::fs::read_to_string(&log).unwrap().contains(said)).await;
            let connected =
                Space::connect(std::fs::read_to_string(here.join("url")).unwrap()).await;
            assert_eq!(connected.is_ok(), host.is_empty());
        }
        Ok(())
    });
}

//! An operator's calls on named tokens, which the `space` command and an embedded server share.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use space_client::{Error, Space, SpaceUrl};
use space_core::codec::decode;
use space_core::wire::{Op, Reply, Right, TokenDefinition, Topic};

use crate::engine::clients::digest_of;
use crate::engine::reports::TokenReport;
use crate::journal::files::new_token;

/// A named token, without its secret, which the server does not keep.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamedToken {
    /// What it was created as.
    pub name: String,
    /// Its rights, each with one verb, as in `take:Job`.
    pub allow: Vec<String>,
    /// When it was created.
    pub created: SystemTime,
}

/// Gives the new token's URL, which is `url` with another secret.
pub async fn create(
    space: &Space,
    url: &SpaceUrl,
    name: &str,
    allow: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<SpaceUrl, Error> {
    let mut rights = Vec::new();
    for text in allow {
        rights.extend(Right::parse_all(text.as_ref())?);
    }
    let token = new_token();
    let definition = TokenDefinition { name: name.to_owned(), digest: digest_of(&token.0), rights };
    definition.check()?;
    space.__call(Op::CreateToken(Box::new(definition))).await?;
    Ok(url.with_token(&token.0))
}

pub async fn list(space: &Space) -> Result<Vec<NamedToken>, Error> {
    let Reply::Report(report) = space.__call(Op::Inspect(Topic::Tokens)).await? else {
        return Err(Error::protocol("a reply does not fit its call"));
    };
    let tokens: Vec<TokenReport> = decode(&report).map_err(Error::protocol)?;
    let describe = |TokenReport { name, allow, created }| {
        let created = UNIX_EPOCH.checked_add(Duration::from(created)).unwrap_or(UNIX_EPOCH);
        NamedToken { name, allow, created }
    };
    Ok(tokens.into_iter().map(describe).collect())
}

/// False if there is no such token.
pub async fn revoke(space: &Space, name: &str) -> Result<bool, Error> {
    Ok(space.__call(Op::RevokeToken { name: name.to_owned() }).await? == Reply::Done)
}

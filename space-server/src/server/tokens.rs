//! An operator's calls on named tokens, which the `space` command and an embedded server share.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use space_client::{Error, Space, SpaceUrl};
use space_core::codec::decode;
use space_core::wire::{Op, Reply, Right, TokenDefinition, Topic};
use tokio::task::JoinSet;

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
    for (done, (_, part)) in space.__parts().await?.iter().enumerate() {
        part.__call(Op::CreateToken(Box::new(definition.clone()))).await.map_err(|error| match done {
            0 => error,
            _ => Error::invalid(format_args!("the token was made in only some partitions, so revoke it and try again: {error}")),
        })?;
    }
    Ok(url.with_token(&token.0))
}

/// Those that any partition has, since a creation or a revocation may have reached only some.
pub async fn list(space: &Space) -> Result<Vec<NamedToken>, Error> {
    let (mut all, mut names) = (Vec::new(), HashSet::new());
    for reply in call_everywhere(space, Op::Inspect(Topic::Tokens)).await? {
        let Reply::Report(report) = reply? else {
            return Err(Error::protocol("a reply does not fit its call"));
        };
        let tokens: Vec<TokenReport> = decode(&report).map_err(Error::protocol)?;
        all.extend(tokens.into_iter().filter(|token| names.insert(token.name.clone())));
    }
    let describe = |TokenReport { name, allow, created }| {
        let created = UNIX_EPOCH.checked_add(Duration::from(created)).unwrap_or(UNIX_EPOCH);
        NamedToken { name, allow, created }
    };
    Ok(all.into_iter().map(describe).collect())
}

/// False if there is no such token.
pub async fn revoke(space: &Space, name: &str) -> Result<bool, Error> {
    let replies = call_everywhere(space, Op::RevokeToken { name: name.to_owned() }).await?;
    Ok(replies.into_iter().collect::<Result<Vec<_>, _>>()?.contains(&Reply::Done))
}

/// All at once, so that a partition which is down does not hold up the others. The results are in their order.
pub async fn call_everywhere(space: &Space, op: Op) -> Result<Vec<Result<Reply, Error>>, Error> {
    let mut calls = JoinSet::new();
    for (position, (_, part)) in space.__parts().await?.into_iter().enumerate() {
        let op = op.clone();
        calls.spawn(async move { (position, part.__call(op).await) });
    }
    let mut results = calls.join_all().await;
    results.sort_by_key(|(position, _)| *position);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

//! The operator's end of a command.

use quinn::Connection;
use space_core::wire::Secret;

use super::commands::{Answer, Command, OperatorRequest};
use super::status::Status;
use super::wire::{self, Fault};

pub async fn ask(connection: &Connection, token: &str, command: Command) -> Result<Answer, Fault> {
    let request = OperatorRequest { token: Secret(token.to_owned()), command };
    Ok(match wire::call_extended(connection, &request).await? {
        (Answer::Status(status), Some(diagnosis)) => Answer::Status(Status { diagnosis, ..status }),
        (answer, _) => answer,
    })
}

//! The operator's end of a command.

use quinn::Connection;
use space_core::wire::Secret;

use super::commands::{Answer, Command, OperatorRequest};
use super::wire::{self, Fault};

pub async fn ask(connection: &Connection, token: &str, command: Command) -> Result<Answer, Fault> {
    wire::call(connection, &OperatorRequest { token: Secret(token.to_owned()), command }).await
}

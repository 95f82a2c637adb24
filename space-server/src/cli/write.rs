//! `space write`.

use std::path::Path;
use std::time::{Duration, SystemTime};

use space_client::{Lease, RawEntry, RawTemplate};

use super::connection::Connection;
use super::import;
use super::leases::{note_if_cut, show_lease};
use super::listing::show_entry;
use super::output::{Output, joined, note};
use super::selection::with_way_out;
use super::stop::{Outcome, Stop};
use crate::import::JsonFile;
use crate::json::{Schema, nanos_of};

/// Writes an entry, with the tags and the kinds of values that its type is known to have.
#[derive(clap::Args)]
pub struct Write {
    #[arg(value_name = "TYPE")]
    name: String,
    /// Its fields as an object, or - to read that from standard input
    #[arg(id = "fields", value_name = "JSON")]
    fields: String,
    /// Remove it after this long, as in 90s
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    lease: Option<Duration>,
    /// Keep it out of sight for this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// Keep it out of sight until this time, as in 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", conflicts_with = "delay", value_parser = parse_time)]
    at: Option<SystemTime>,
    /// Write nothing, with exit code 4, if an entry of the type matches; may be repeated for more fields
    #[arg(long, value_name = "FIELD=VALUE", group = "condition")]
    unless: Vec<String>,
    /// As --unless, but a match that someone has taken does not count
    #[arg(long, value_name = "FIELD=VALUE", group = "condition")]
    unless_waiting: Vec<String>,
    /// Remove the earliest match in the same step, delayed or not, if there is one; may be repeated
    #[arg(long, value_name = "FIELD=VALUE", group = "condition")]
    replace: Vec<String>,
    /// Show its lease's id and its fence in place of the entry
    #[arg(long)]
    show_lease: bool,
    /// Give it this trait's tag as well; may be repeated
    #[arg(long, value_name = "TRAIT")]
    tag: Vec<String>,
    /// Take names and values as they are, whatever the space has seen
    #[arg(long)]
    exact: bool,
}

pub async fn write(options: Write, connection: &Connection, output: &Output) -> Outcome {
    let input = if options.fields == "-" {
        import::open(Path::new("-"))?.0
    } else {
        Box::new(std::io::Cursor::new(options.fields.clone()))
    };
    let mut schema = connection.schema_for_writing(options.exact).await?;
    let mut file = JsonFile::new(input, &schema.rules);
    let mut next = || file.next().map_err(|cause| format!("the entry's JSON, {cause}"));
    let (Some((_, fields)), None) = (next()?, next()?) else {
        return Err(r#"give one JSON object, as in '{"id": 7}'; `space import` takes many"#.into());
    };
    let entry = schema.check_type_of_entry(&options.name).and_then(|()| {
        schema.entry(schema.draft(&options.name, schema.fields_of(&fields)?, &options.tag, &[])?)
    });
    let entry = entry.map_err(|cause| with_way_out(&cause))?;
    // A filter is then typed like the entry, also if that is the first of its type.
    schema.learn(&entry);
    let lease = send(&options, &entry, &schema, connection).await?;
    note_if_cut(&lease, options.lease.unwrap_or(Duration::MAX));

    let known = schema.of_type(&options.name).into_iter().flat_map(|known| &known.fields);
    let absent = joined(
        known
            .filter(|field| entry.shape().position(&field.name).is_none())
            .map(|field| &field.name),
    );
    if !absent.is_empty() {
        note(format_args!("note: it lacks fields that a program may need: {absent}"));
    }
    if options.show_lease { show_lease(&lease, output) } else { show_entry(entry, output) }
}

async fn send(
    options: &Write,
    entry: &RawEntry,
    schema: &Schema,
    connection: &Connection,
) -> Outcome<Lease> {
    let (lease, delay) =
        (options.lease.unwrap_or(Duration::MAX), options.delay.unwrap_or_default());
    let template = |filters: &[String]| -> Outcome<RawTemplate> {
        Ok(schema.template(&options.name, filters).map_err(|cause| with_way_out(&cause))?)
    };
    if !options.replace.is_empty() {
        let update = connection
            .space
            .update(template(&options.replace)?, entry)
            .including_delayed()
            .lease(lease)
            .delay(delay);
        return Ok(options
            .at
            .into_iter()
            .fold(update, |update, time| update.at(time))
            .or_write()
            .await?
            .lease);
    }
    let write = connection.space.write(entry).lease(lease).delay(delay);
    let write = options.at.into_iter().fold(write, |write, time| write.at(time));
    let written = match (&options.unless[..], &options.unless_waiting[..]) {
        ([], []) => return Ok(write.await?),
        (filters, []) => write.unless(template(filters)?).await?,
        (_, filters) => write.unless_waiting(template(filters)?).await?,
    };
    written.ok_or_else(|| {
        note("not written, since there is a match");
        Stop::HasMatch
    })
}

fn parse_time(text: &str) -> Result<SystemTime, &'static str> {
    let nanos = nanos_of(text)
        .ok_or("give a time such as 2030-01-31T12:00:00Z or 2030-01-31T14:00:00+02:00")?;
    let nanos = u64::try_from(nanos.max(0)).map_err(|_| "it is too far away")?;
    Ok(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos))
}

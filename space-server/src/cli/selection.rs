//! The type and filters that a command selects entries by.

use space_client::RawTemplate;

use super::connection::Connection;
use super::output::note;
use super::stop::Outcome;
use crate::json::Schema;

/// Which entries a command is about.
#[derive(clap::Args)]
pub struct Selection {
    /// A type, a trait, or '*' for all
    #[arg(index = 1, value_name = "TYPE", default_value = "*")]
    name: String,
    /// As in customer=ada, id=10..20, or coupon:=null for a value in JSON
    #[arg(index = 2, value_name = "FIELD=VALUE")]
    filters: Vec<String>,
    /// Take names and values as they are, whatever the space has seen
    #[arg(long)]
    exact: bool,
}

/// A selection, and others that will do as well.
#[derive(clap::Args)]
pub struct Selections {
    #[command(flatten)]
    first: Selection,
    /// Match this type with these filters too; may be repeated
    #[arg(long, num_args = 1.., value_names = ["TYPE", "FIELD=VALUE"])]
    or: Vec<String>,
    /// Get the match with the highest value in this field first
    #[arg(long, value_name = "FIELD", conflicts_with = "lowest")]
    highest: Option<String>,
    /// Get the match with the lowest value in this field first
    #[arg(long, value_name = "FIELD")]
    lowest: Option<String>,
}

impl Selections {
    pub async fn templates(
        &self,
        connection: &Connection,
    ) -> Outcome<(RawTemplate, Vec<RawTemplate>)> {
        let mut others = Vec::new();
        for words in self.or.chunk_by(|_, next| next.contains('=')) {
            let other = Selection {
                name: words[0].clone(),
                filters: words[1..].into(),
                exact: self.first.exact,
            };
            others.push(self.in_order(&other, connection).await?);
        }
        Ok((self.in_order(&self.first, connection).await?, others))
    }

    async fn in_order(
        &self,
        selection: &Selection,
        connection: &Connection,
    ) -> Outcome<RawTemplate> {
        let template = selection.template(connection).await?;
        let Some(field) = self.highest.as_ref().or(self.lowest.as_ref()) else {
            return Ok(template);
        };
        let schema = connection.schema(selection.exact).await?;
        schema.check_order(&selection.name, field).map_err(|cause| with_way_out(&cause))?;
        selection.note_new_fields(&schema, [&**field]);
        Ok(if self.highest.is_some() { template.highest(field) } else { template.lowest(field) })
    }
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        self.name == "*" && self.filters.is_empty()
    }

    pub async fn template(&self, connection: &Connection) -> Outcome<RawTemplate> {
        if self.name.contains('=') && !self.exact {
            return Err(format!("name a type before `{}`, or '*' for all", self.name).into());
        }
        let schema = connection.schema(self.exact).await?;
        let template =
            schema.template(&self.name, &self.filters).map_err(|cause| with_way_out(&cause))?;
        let named = self.filters.iter().filter_map(|filter| filter.split_once('='));
        self.note_new_type(&schema);
        self.note_new_fields(&schema, named.map(|(field, _)| field.trim_end_matches(':')));
        Ok(template)
    }

    fn is_checked(&self) -> bool {
        !self.exact && self.name != "*"
    }

    fn note_new_type(&self, schema: &Schema) {
        if self.is_checked() && schema.covered(&self.name).is_empty() {
            note(format_args!(
                "note: the space has seen no type `{}` yet, or none that this token may see",
                self.name
            ));
        }
    }

    fn note_new_fields<'a>(&self, schema: &Schema, fields: impl IntoIterator<Item = &'a str>) {
        let types = schema.covered(&self.name);
        if !self.is_checked() || types.is_empty() {
            return;
        }
        for field in fields {
            if !types.iter().flat_map(|known| &known.fields).any(|known| known.name == field) {
                note(format_args!(
                    "note: the space has seen no field `{field}` in `{}` yet",
                    self.name
                ));
            }
        }
    }
}

pub fn with_way_out(cause: &str) -> String {
    if cause.contains("holds integers")
        && cause
            .rsplit('`')
            .nth(1)
            .is_some_and(|given| given.contains(['.', 'e']) && given.parse::<f64>().is_ok())
    {
        return format!(
            "{cause} (a filter finds integers or floats, not both, so a field of floats needs its first value written like 3.0; --exact takes it as it is)"
        );
    }
    let can_insist = cause.contains("did you mean") || cause.ends_with("does not fit it");
    if can_insist { format!("{cause} (--exact takes it as it is)") } else { cause.to_owned() }
}

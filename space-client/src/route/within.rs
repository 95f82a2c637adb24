//! Holds a local transaction to its routing value, on a sole server as among partitions.

use space_core::codec::Value;
use space_core::routing::{Rule, ruling_type};
use space_core::wire::Op;
use space_core::{Error, RawTemplate, Template};

use super::plan::Plan;

impl Plan<'_> {
    /// A template that leaves the routing field open gets the value.
    pub(super) fn keep_within(&self, value: &Value, op: &mut Op) -> Result<(), Error> {
        let refuse = |what: String| {
            Err(Error::invalid(format_args!(
                "the transaction was begun `within` one routing value, and {what}; begin it without `within`"
            )))
        };
        let routed =
            |type_name: &str| self.rule_of(type_name).filter(|rule| **rule != Rule::Unrouted);
        for entry in op.entries() {
            match routed(entry.type_name()).as_deref() {
                Some(rule) if rule.value_of(entry) == Some(value) => {}
                Some(Rule::By(field)) => {
                    return refuse(format!(
                        "this `{}` has another in `{field}`, which the space spreads it by",
                        entry.type_name()
                    ));
                }
                _ => return refuse(format!("`{}` has no routing field", entry.type_name())),
            }
        }
        for template in op.templates_mut() {
            let Some(type_name) = ruling_type(template) else {
                return refuse("the template is not for one type with a routing field".to_owned());
            };
            let rule = routed(type_name);
            let Some(Rule::By(field)) = rule.as_deref() else {
                return refuse(format!("`{type_name}` has no routing field"));
            };
            let condition = template.named_conditions().find(|(name, _)| *name == &**field);
            if condition.is_some_and(|(_, condition)| !condition.test.passes(value)) {
                return refuse(format!(
                    "the template for `{type_name}` asks for another `{field}`"
                ));
            }
            *template =
                RawTemplate::__of(template.clone()).encoded_field(field, value).__encode()?;
        }
        Ok(())
    }
}

//! The names that an entry or a template carries beside its values.

mod names;
mod patterns;
mod restriction;
mod scope;

pub use names::*;
pub use patterns::*;
pub use restriction::*;
pub use scope::*;

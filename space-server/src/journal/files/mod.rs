//! The files of a data folder, which the disk journal and the Raft journal share.

mod cluster_copy;
mod folder;
mod format;
#[cfg(feature = "cli")]
mod handover;
mod load;
mod log;
mod moved;
#[cfg(feature = "cli")]
mod new_folder;
mod open;
#[cfg(feature = "cli")]
mod portions;
mod privacy;
mod reader;
mod real;
mod secrets;
mod upgrade;
mod writer;

pub use cluster_copy::ClusterCopy;
#[cfg(feature = "cluster")]
pub use folder::is_full;
pub use folder::{DataFile, Folder, FolderListing, remove_older};
#[cfg(any(feature = "cluster", test))]
pub use folder::{File, Mode};
#[cfg(any(feature = "cluster", test))]
pub use format::{FILE_HEADER, RECORD_HEADER};
#[cfg(any(test, feature = "fuzz"))]
pub use format::{FileHeader, encode_record};
#[cfg(feature = "cli")]
pub use handover::{mark_moved, read_effects, read_for_cluster};
#[cfg(any(feature = "cli", test))]
pub use load::load;
#[cfg(feature = "cluster")]
pub use load::{Loaded, read_files};
pub use log::{Log, keep_spare};
pub use moved::check_unmarked;
#[cfg(feature = "cli")]
pub use new_folder::NewFolder;
pub use open::open;
#[cfg(feature = "cluster")]
pub use open::resume;
#[cfg(feature = "cli")]
pub use open::set_up;
#[cfg(feature = "cli")]
pub use portions::{Batches, Cut, Outline, visit_portions};
#[cfg(feature = "cli")]
pub use privacy::keep_private;
#[cfg(feature = "cluster")]
pub use reader::Reader;
pub use real::RealFolder;
pub use secrets::Secrets;
pub use secrets::new_token;
pub use upgrade::raise_format;
pub use writer::Writer;

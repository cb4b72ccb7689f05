//! What has become of a file whose name no longer stands for it.
//!
//! The same rules hold while a job runs and between runs, so no descriptor is kept open. Nothing is skipped or read
//! twice without a word: either the file is found and goes on from its position, or the job fails and says why.

use weir_schema::printable;

use super::catalog::Listed;
use super::file::{Opener, Opening, Progress};
use crate::{ConnectorError, Result};

pub(super) enum Fate {
    /// The name now stands for a copy of it, perhaps a longer one.
    Copied,
    /// It has this name now, and is read to its end under it.
    Renamed(String, Listed),
    /// The URI has been changed, and no longer names it.
    LeftOut,
    /// It has gone, and nothing of it is known to be unread.
    Forgotten,
    /// The folder changed while this was being found out.
    Unsettled,
}

/// `successor` is what has the name now. With `is_same_input` false, the position was made for another URI, so a file
/// that differs is simply a new one.
pub(super) fn fate(
    opener: Opener<'_>,
    name: &str,
    progress: &Progress,
    successor: Option<&Listed>,
    is_same_input: bool,
) -> Result<Fate> {
    let is_started = progress.cursor.offset > 0;
    // Identities are used again, so the text must match too; if none has been read, the name must be a rotated one.
    if is_same_input
        && let Some((new_name, file)) = opener.catalog.find_renamed(name, progress.identity)
        && (is_started || new_name.starts_with(name))
    {
        let rotated = Progress { rotated_from: Some(name.to_owned()), ..progress.clone() };
        match opener.open(&new_name, &file, if progress.rotated_from.is_some() { progress } else { &rotated }) {
            Ok(Opening::Open(_) | Opening::Empty) => return Ok(Fate::Renamed(new_name, file)),
            Ok(Opening::Gone) => return Ok(Fate::Unsettled),
            Ok(Opening::Different) | Err(ConnectorError::Data(_)) => {}
            Err(error) => return Err(error),
        }
    }
    match successor.map(|file| opener.open(name, file, progress)).transpose()? {
        Some(Opening::Open(_) | Opening::Empty) => Ok(Fate::Copied),
        Some(Opening::Gone) => Ok(Fate::Unsettled),
        None if !is_same_input && is_started && progress.rotated_from.is_none() => Ok(Fate::LeftOut),
        _ if !is_same_input => Ok(Fate::Forgotten),
        Some(Opening::Different) if progress.rotated_from.is_none() => Err(replaced(opener, name, progress)),
        _ if is_started && progress.caught_up.is_none() => Err(ConnectorError::Data(format!(
            "{} has gone, and only its first {} lines were read; put it back, or start without the checkpoint",
            printable(&opener.catalog.describe(name), 300),
            progress.cursor.lines
        ))),
        _ => Ok(Fate::Forgotten),
    }
}

/// The error for a file that does not hold what was read from it.
pub(super) fn replaced(opener: Opener<'_>, name: &str, progress: &Progress) -> ConnectorError {
    ConnectorError::Data(format!(
        "{} was cut short, changed or replaced after its first {} lines were read, so there is no telling what is \
         new; put the old file back, give the new one another name, or start without the checkpoint",
        printable(&opener.catalog.describe(name), 300),
        progress.cursor.lines
    ))
}

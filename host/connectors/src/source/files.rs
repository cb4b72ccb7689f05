//! Reads the files of a catalog, one at a time and in name order.
//!
//! - A round lists the files, opens a split for each that has more to read, and then reads them in turn. A source
//!   that follows makes one round after another; a round that finds nothing new sends nothing.
//! - At most one file is open, and none between rounds.
//! - With event time, a file that waits its turn is previewed, so that it holds the watermark at its first record.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use weir_schema::printable;

use super::catalog::{Catalog, Listed, Listing, MAX_FILES};
use super::feed::{self, Delivery, Feed, Outlet, Position};
use super::file::{Opener, Opening, Progress};
use super::rotation::{self, Fate};
use super::sniff::{More, Rules};
use super::{Source, SourceContext, Split, SplitEvent};
use crate::Result;
use crate::decode::Layout;

/// How many files have their headers checked before a job starts. The rest are checked in their turn.
const MAX_CHECKED: usize = 256;
/// The longest pause between the rounds of a source that follows, unless listing is slow.
const MAX_PAUSE: Duration = Duration::from_millis(250);
/// A pause is at least this many times as long as the listing before it, up to `SLOW_PAUSE`.
const REST_FACTOR: u32 = 50;
const SLOW_PAUSE: Duration = Duration::from_secs(5);

pub(super) fn open(
    mut catalog: Box<dyn Catalog>,
    rules: Arc<Rules>,
    context: &SourceContext,
) -> Result<Box<dyn Source>> {
    let (input, position) = (rules.step.uri.to_string(), Position::restored(context)?);
    let is_same_input = position.input == input;
    let mut next = Delivery::default();
    let mut known = BTreeMap::new();
    for (name, saved) in &position.splits {
        // The one split of a stream has no name, and means nothing to files.
        if name.is_empty() {
            next.moves.push((String::new(), Value::Null));
        } else {
            known.insert(name.clone(), feed::parse::<Progress>(saved)?);
        }
    }
    Ok(Box::new(Feed::spawn(input, position, context.wake.clone(), move |outlet| {
        catalog.attach(outlet.link.clone());
        let opener = Opener { catalog: &*catalog, rules: &rules };
        let next_home = known.values().map(|progress| progress.home.wrapping_add(1)).max().unwrap_or(0);
        Reading { opener, outlet, known, open: BTreeMap::new(), next, next_home, is_same_input, is_first: true }.run()
    })?))
}

/// Hands `check` the layout of each file that has one.
pub(super) fn check(
    catalog: &dyn Catalog,
    rules: &Arc<Rules>,
    check: &mut dyn FnMut(&Arc<Layout>, &str) -> Result<()>,
) -> Result<()> {
    let listing = catalog.list()?;
    if let Some(error) = listing.is_empty().then(|| catalog.refuse_empty(rules.step.follow)).flatten() {
        return Err(error);
    }
    for (name, file) in listing.iter().take(MAX_CHECKED) {
        if let Opening::Open(mut open) = (Opener { catalog, rules }).open(name, file, &Progress::default())?
            && let Some(layout) = open.cutter.start()?
        {
            check(&layout, &open.cutter.split.name)?;
        }
    }
    Ok(())
}

/// A split that has been opened and not ended.
struct Watched {
    split: Arc<Split>,
    /// When its last block was handed over; none once it has been called idle.
    quiet_since: Option<Instant>,
}

/// The thread of a source of files.
struct Reading<'a> {
    opener: Opener<'a>,
    outlet: &'a Outlet,
    known: BTreeMap<String, Progress>,
    open: BTreeMap<String, Watched>,
    /// What goes with the next poll.
    next: Delivery,
    next_home: u32,
    is_same_input: bool,
    is_first: bool,
}

impl Reading<'_> {
    fn run(mut self) -> Result<()> {
        let (catalog, follows) = (self.opener.catalog, self.opener.rules.step.follow);
        let mut last_change = Instant::now();
        loop {
            let started = Instant::now();
            let mut listing = catalog.list()?;
            let listing_time = started.elapsed();
            if listing.is_empty() && self.is_first && self.known.is_empty() {
                catalog.refuse_empty(follows).map_or(Ok(()), Err)?;
            }
            if self.settle(&mut listing)? {
                let behind = self.announce(&listing)?;
                let mut is_complete = true;
                let total = listing.values().map(|file| file.size).sum::<u64>();
                let mut done = total - behind.iter().map(|(_, file)| file.size).sum::<u64>();
                for (name, file) in behind {
                    is_complete &= self.read(name, file, (!follows).then_some((done, total)))?;
                    (done, last_change) = (done + file.size, Instant::now());
                }
                if is_complete && !follows {
                    self.next.progress = Some((total, total));
                    self.next.poll.ended = true;
                    return self.send();
                }
                if !is_complete {
                    self.outlet.link.sleep(catalog.pause())?;
                    continue;
                }
            }
            let pause = (last_change.elapsed() / 8).min(MAX_PAUSE).max(SLOW_PAUSE.min(listing_time * REST_FACTOR));
            self.outlet.link.sleep(pause.max(catalog.pause()))?;
        }
    }

    /// Brings `known` in line with the listing, to which it adds rotated files. False if it must be tried again.
    fn settle(&mut self, listing: &mut Listing) -> Result<bool> {
        let catalog = self.opener.catalog;
        let rotated = self.known.iter().filter(|(_, progress)| progress.rotated_from.is_some());
        listing.extend(rotated.filter_map(|(name, _)| Some((name.clone(), catalog.look_up(name)?))));
        let mut fates = Vec::new();
        for (name, progress) in &self.known {
            let successor = listing.get(name);
            if progress.left_out && successor.is_none() {
                continue;
            }
            let is_same_input = self.is_same_input && !progress.left_out;
            if !is_same_input || successor.is_none_or(|file| file.identity != progress.identity) {
                match rotation::fate(self.opener, name, progress, successor, is_same_input)? {
                    Fate::Unsettled => return Ok(false),
                    fate => fates.push((name.clone(), progress.clone(), fate)),
                }
            }
        }
        let (mut renamed, has_history) = (Vec::new(), !self.known.is_empty());
        for (name, progress, fate) in fates {
            // The one file that the URI names is expected back, perhaps from an editor that deletes before it writes.
            let is_expected =
                catalog.is_single() && self.is_same_input && !progress.left_out && progress.rotated_from.is_none();
            match fate {
                Fate::Copied => {
                    let identity = listing[&name].identity;
                    self.set(&name, Progress { identity, caught_up: None, left_out: false, ..progress })
                }
                Fate::LeftOut if self.known.len() <= MAX_FILES => {
                    self.set(&name, Progress { left_out: true, ..progress })
                }
                Fate::Forgotten if is_expected => {}
                Fate::Renamed(new_name, file) => {
                    self.forget(&name, is_expected || listing.contains_key(&name) && progress.rotated_from.is_none());
                    let rotated_from = progress.rotated_from.clone().or(Some(name));
                    renamed.push((new_name, file, Progress { rotated_from, ..progress }));
                }
                Fate::LeftOut | Fate::Forgotten | Fate::Unsettled => self.forget(&name, false),
            }
        }
        for (name, file, progress) in renamed {
            self.set(&name, progress);
            listing.insert(name, file);
        }
        let is_new = |name: &&String| !self.known.contains_key(*name);
        if !self.is_same_input
            && has_history
            && let Some(first) = listing.keys().find(is_new)
        {
            tracing::warn!(
                "the `uri` is not that of the checkpoint, so {} of its files count as new and are read from their \
                 start, beginning with {}",
                listing.keys().filter(is_new).count(),
                printable(&catalog.describe(first), 300)
            );
        }
        for (name, file) in &*listing {
            if !self.known.contains_key(name) {
                let home = self.open.get(name).map_or(self.next_home, |watched| watched.split.home);
                self.next_home = self.next_home.wrapping_add(1);
                self.set(
                    name,
                    Progress {
                        home: if catalog.is_single() { 0 } else { home },
                        identity: file.identity,
                        ..Progress::default()
                    },
                );
            }
        }
        self.is_same_input = true;
        Ok(true)
    }

    /// Tells of the splits that are new or idle, and gives the files to read, with rotated ones before the others.
    fn announce<'l>(&mut self, listing: &'l Listing) -> Result<Vec<(&'l str, &'l Listed)>> {
        let opener = self.opener;
        let mut files: Vec<_> = listing.iter().map(|(name, file)| (name.as_str(), file, &self.known[name])).collect();
        // Rotation gives older files higher numbers, so their names do not tell their order.
        files.sort_by_key(|(_, file, progress)| match progress.rotated_from {
            Some(_) => (false, file.version.as_str()),
            None => (true, ""),
        });
        let (mut behind, poll) = (Vec::new(), &mut self.next.poll);
        for (name, file, progress) in files {
            let is_behind = progress.is_behind(file, opener.may_grow(progress));
            if let Some(watched) = self.open.get_mut(name) {
                let is_quiet = watched
                    .quiet_since
                    .zip(opener.rules.idle_after())
                    .is_some_and(|(since, after)| since.elapsed() >= after);
                if is_quiet && !is_behind {
                    watched.quiet_since = None;
                    poll.events.push(SplitEvent::Idle(watched.split.clone()));
                }
            } else if is_behind || opener.may_grow(progress) {
                self.outlet.link.go_on()?;
                let mut holds_watermark = true;
                // A file that cannot be read holds the watermark back until it fails in its turn.
                if is_behind
                    && !behind.is_empty()
                    && opener.rules.step.event_time.is_some()
                    && let Ok(Opening::Open(open)) = opener.open(name, file, progress)
                    && let Ok(preview) = open.preview()
                {
                    holds_watermark = preview.is_some() || opener.may_grow(progress);
                    poll.blocks.extend(preview);
                }
                if holds_watermark {
                    let split = opener.split(name, progress);
                    poll.events.push(SplitEvent::Opened(split.clone()));
                    self.open.insert(name.to_owned(), Watched { split, quiet_since: Some(Instant::now()) });
                }
            }
            behind.extend(is_behind.then_some((name, file)));
        }
        if std::mem::take(&mut self.is_first) || !poll.events.is_empty() || !self.next.moves.is_empty() {
            self.send()?;
        }
        Ok(behind)
    }

    /// Reads one file as far as it goes. False if it needs another round at once.
    fn read(&mut self, name: &str, file: &Listed, done_of_total: Option<(u64, u64)>) -> Result<bool> {
        let mut progress = self.known[name].clone();
        let caught_up = Some((file.size, file.version.clone()));
        let mut open = match self.opener.open(name, file, &progress)? {
            Opening::Open(open) => open,
            Opening::Gone => return Ok(false),
            Opening::Different => return Err(rotation::replaced(self.opener, name, &progress)),
            Opening::Empty => {
                self.set(name, Progress { caught_up, ..progress });
                return self.send().map(|()| true);
            }
        };
        open.cutter.gives_notices = true;
        loop {
            let (blocks, more) = open.cutter.poll()?;
            let (has_blocks, split) = (!blocks.is_empty(), &open.cutter.split);
            if has_blocks && !self.open.contains_key(name) {
                self.next.poll.events.push(SplitEvent::Opened(split.clone()));
                self.open.insert(name.to_owned(), Watched { split: split.clone(), quiet_since: None });
            }
            progress.cursor = open.cutter.cursor.clone();
            progress.caught_up = caught_up.clone().filter(|_| more != More::Now);
            progress.finished = more == More::Never;
            self.set(name, progress.clone());
            if progress.finished {
                self.end(name);
            }
            self.next.poll.blocks = blocks;
            self.next.progress = done_of_total.map(|(done, total)| (done + open.bytes_read().min(file.size), total));
            self.send()?;
            if let Some(watched) = self.open.get_mut(name).filter(|_| has_blocks) {
                watched.quiet_since = Some(Instant::now());
            }
            match more {
                // A file that grows as fast as it is read must not keep the others waiting.
                More::Now if open.bytes_read() > file.size && self.open.len() > 1 && done_of_total.is_none() => {
                    return Ok(false);
                }
                More::Now => {}
                More::Later | More::Never => return Ok(true),
            }
        }
    }

    fn set(&mut self, name: &str, progress: Progress) {
        self.next.moves.push((name.to_owned(), json!(progress)));
        self.known.insert(name.to_owned(), progress);
    }

    /// With `keeps_split`, the next file of that name goes on as the same split.
    fn forget(&mut self, name: &str, keeps_split: bool) {
        self.known.remove(name);
        self.next.moves.push((name.to_owned(), Value::Null));
        if !keeps_split {
            self.end(name);
        }
    }

    fn end(&mut self, name: &str) {
        self.next.poll.events.extend(self.open.remove(name).map(|watched| SplitEvent::Ended(watched.split)));
    }

    fn send(&mut self) -> Result<()> {
        self.outlet.send(std::mem::take(&mut self.next))
    }
}

//! What a call has done so far: rows, timer edits and state writes.
//!
//! Nothing reaches the host before `flush`, so undoing a record needs no help from it. Buffers are kept from call
//! to call.

use std::cell::RefCell;
use std::rc::Rc;

use crate::state::Cache;
use crate::time::Clock;
use crate::{cursor, host};

/// The rows of one output, in the form that `emit-all` takes.
#[derive(Default)]
pub(crate) struct Rows {
    data: Vec<u8>,
    ends: Vec<[u8; 4]>,
    causes: Vec<[u8; 4]>,
    /// Those of the first rows. It stays empty while every row takes its cause's.
    timestamps: Vec<[u8; 8]>,
    /// Rows that were emitted with a timestamp, which replaces any other.
    own_timestamps: Vec<(usize, i64)>,
    /// How many rows no undo may touch.
    settled: usize,
}

impl Rows {
    #[inline(always)]
    pub fn push(&mut self, cause: u32, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.data);
        self.ends.push((self.data.len() as u32).to_le_bytes());
        self.causes.push(cause.to_le_bytes());
    }

    pub fn stamp_last(&mut self, time: i64) {
        self.own_timestamps.push((self.ends.len() - 1, time));
    }

    /// Gives each row that has no timestamp yet the one that `of` has for its cause.
    fn stamp(&mut self, of: impl Fn(u32) -> i64) {
        let causes = &self.causes[self.timestamps.len()..];
        self.timestamps.extend(causes.iter().map(|&cause| of(u32::from_le_bytes(cause)).to_le_bytes()));
    }

    fn undo(&mut self, cause: u32) {
        let theirs = self.causes[self.settled..].iter().rev().take_while(|&&other| other == cause.to_le_bytes());
        self.truncate(self.causes.len() - theirs.count());
    }

    fn truncate(&mut self, count: usize) {
        self.ends.truncate(count);
        self.causes.truncate(count);
        self.timestamps.truncate(count);
        self.own_timestamps.truncate(self.own_timestamps.partition_point(|&(row, _)| row < count));
        self.data.truncate(self.ends.last().map_or(0, |&end| u32::from_le_bytes(end) as usize));
        self.settled = self.settled.min(count);
    }
}

#[derive(Default)]
pub(crate) struct Effects {
    pub main: Rows,
    pub sides: Vec<Rows>,
    pub states: Vec<Rc<RefCell<dyn Cache>>>,
    pub late: u32,
    timers: Vec<u8>,
    /// A transaction, and the length of `timers` when it began.
    timers_before: (u64, usize),
}

impl Effects {
    fn outputs(&mut self) -> impl Iterator<Item = &mut Rows> {
        std::iter::once(&mut self.main).chain(&mut self.sides)
    }

    #[inline]
    pub fn edit_timer(&mut self, slot: u32, clock: Clock, time: i64, delete: bool) {
        if self.timers_before.0 != cursor::transaction() {
            self.timers_before = (cursor::transaction(), self.timers.len());
        }
        self.timers.push(u8::from(clock == Clock::Processing) + 2 * u8::from(delete));
        self.timers.extend_from_slice(&slot.to_le_bytes());
        self.timers.extend_from_slice(&time.to_le_bytes());
    }

    /// Gives `time` to the rows of `cause` that have no timestamp of their own yet.
    pub fn stamp(&mut self, cause: u32, time: i64, timestamps: &[[u8; 8]]) {
        for rows in self.outputs().filter(|rows| rows.causes.last() == Some(&cause.to_le_bytes())) {
            rows.stamp(|other| if other == cause { time } else { timestamp_of(other, timestamps) });
        }
    }

    /// Starts a new transaction for the record or timer in hand: what it has done so far stays.
    pub fn settle(&mut self, index: u32) {
        self.outputs().for_each(|rows| rows.settled = rows.causes.len());
        cursor::move_to(index, cursor::slot());
    }

    /// Takes back all that the current transaction did.
    pub fn undo(&mut self, index: u32) {
        self.outputs().for_each(|rows| rows.undo(index));
        if self.timers_before.0 == cursor::transaction() {
            self.timers.truncate(self.timers_before.1);
        }
        self.states.iter().for_each(|state| state.borrow_mut().undo());
    }

    /// Hands everything to the host. `timestamps` are those of the call's records or timers.
    pub fn flush(&mut self, timestamps: &[[u8; 8]]) {
        cursor::move_to(cursor::NONE, cursor::NONE);
        self.states.iter().for_each(|state| state.borrow_mut().flush());
        for (rows, output) in self.outputs().zip(0..).filter(|(rows, _)| !rows.ends.is_empty()) {
            if !rows.timestamps.is_empty() || !rows.own_timestamps.is_empty() {
                rows.stamp(|cause| timestamp_of(cause, timestamps));
                rows.own_timestamps.iter().for_each(|&(row, time)| rows.timestamps[row] = time.to_le_bytes());
            }
            let Rows { data, ends, causes, timestamps, .. } = &*rows;
            host::emit_all(output, data, ends.as_flattened(), causes.as_flattened(), timestamps.as_flattened());
            rows.truncate(0);
        }
        if !self.timers.is_empty() {
            host::apply_timers(&self.timers);
            self.timers.clear();
        }
        if self.late > 0 {
            host::count_late(std::mem::take(&mut self.late));
        }
    }
}

fn timestamp_of(cause: u32, timestamps: &[[u8; 8]]) -> i64 {
    timestamps.get(cause as usize).map_or(i64::MIN, |&time| i64::from_le_bytes(time))
}

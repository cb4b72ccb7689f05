//! Timers in bulk, and at the ends of time.

use weir_state::Clock;

use crate::guest::{call, names, pop, timer_edit};
use crate::rig::{Backend, Disk, save};

#[test]
fn timers_fire_in_order_over_all_of_i64() {
    let times = [i64::MIN, i64::MIN + 1, -256, -1, 0, 255, 256, i64::MAX - 1, i64::MAX];
    for backend in Backend::all() {
        let (mut store, disk) = (backend.store(), Disk::default());
        let edits =
            times.iter().rev().flat_map(|&time| [0, 1, 0].map(|slot| timer_edit(true, Clock::Event, slot, time)));
        call(&mut store, 0, &["b", ""], |store, keys| {
            store.apply_timers(keys, &edits.flatten().collect::<Vec<_>>()).unwrap()
        });
        assert_eq!(store.timer_count(), 18);
        let mut store = backend.restore_one(&save(&mut store, 0, &disk), &disk);
        assert_eq!(store.next_timer(Clock::Processing).unwrap(), None);
        for time in times {
            assert_eq!(store.next_timer(Clock::Event).unwrap(), Some(time));
            assert_eq!(pop(&mut store, Clock::Event, i64::MAX, 100), [(time, String::new()), (time, "b".to_owned())]);
        }
        assert_eq!((store.next_timer(Clock::Event).unwrap(), store.timer_count()), (None, 0));
    }
}

#[test]
fn a_snapshot_can_fall_among_timers_that_are_due_at_once() {
    for backend in Backend::large() {
        let (mut store, disk, mut names) = (backend.store(), Disk::default(), names(0..10_000));
        for names in names.chunks(1000) {
            let edits: Vec<_> = (0..1000).flat_map(|slot| timer_edit(true, Clock::Event, slot, 5)).collect();
            call(&mut store, 0, names, |store, keys| store.apply_timers(keys, &edits).unwrap());
        }
        save(&mut store, 0, &disk);
        assert_eq!(pop(&mut store, Clock::Event, 4, 3000), []);
        let mut fired = pop(&mut store, Clock::Event, 5, 3000);
        let mut store = backend.restore_one(&save(&mut store, 0, &disk), &disk);
        (0..8).for_each(|_| fired.extend(pop(&mut store, Clock::Event, 5, 1000)));
        names.sort();
        assert!(fired.into_iter().map(|(_, key)| key).eq(names));
    }
}

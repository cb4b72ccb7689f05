//! Damaged files are named, and never misread.

use rand::prelude::*;
use serde_json::json;
use weir_state::{SavedSubtask, StateError, Store, rewrite, scan};

use crate::inspect::sample;
use crate::rig::{Backend, Disk, scope};

/// What a restore, a scan and a rewrite make of it.
fn read(backend: &Backend, saved: &[SavedSubtask], disk: &Disk) -> [Option<StateError>; 3] {
    [
        Store::restore(&backend.resources, scope(0, 1), saved, disk).err(),
        scan(saved, disk, None, &mut |_| Ok(())).err(),
        rewrite(saved, disk, &Disk::default()).err(),
    ]
}

/// Makes the checksums of a file right again, so that its records are reached.
fn seal(bytes: &mut [u8]) {
    let number = |bytes: &[u8]| u64::from_le_bytes(bytes[..8].try_into().unwrap()) as usize;
    let trailer = bytes.len() - 24;
    let (index, mut start) = (trailer - number(&bytes[trailer..]), 0);
    for entry in (index..trailer).step_by(14) {
        let end = start + number(&bytes[entry + 2..]);
        let checksum = crc32fast::hash(&bytes[start..end]);
        bytes[entry + 10..entry + 14].copy_from_slice(&checksum.to_le_bytes());
        start = end;
    }
    let checksum = crc32fast::hash(&bytes[index..trailer + 12]);
    bytes[trailer + 12..trailer + 16].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn a_flipped_bit_or_a_cut_anywhere_names_the_file() {
    let (backend, disk, mut random) = (Backend::memory(), Disk::default(), StdRng::seed_from_u64(9));
    let saved = sample(&disk);
    for file in saved[0].files() {
        let check = || {
            for error in read(&backend, &saved, &disk) {
                assert!(
                    matches!(&error, Some(StateError::Corrupt(message)) if message.contains(&file.name)),
                    "{error:?}"
                );
            }
        };
        let whole = disk.bytes(file);
        for place in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[place] ^= 1 << random.random_range(0..8);
            for bytes in [flipped, whole[..place].to_vec()] {
                disk.replace(file, bytes);
                check();
            }
        }
        disk.files.lock().unwrap().remove(&file.name);
        check();
        disk.replace(file, whole);
    }
}

#[test]
fn random_records_under_good_checksums_are_refused_or_readable() {
    let (backend, disk, mut random) = (Backend::memory(), Disk::default(), StdRng::seed_from_u64(9));
    let (saved, mut refusals) = (sample(&disk), 0);
    for file in saved[0].files() {
        let whole = disk.bytes(file);
        let records = whole.len() - 24 - usize::from(whole[whole.len() - 24]);
        for _ in 0..800 {
            let mut bytes = whole.clone();
            for _ in 0..random.random_range(1..3) {
                bytes[random.random_range(0..records)] =
                    if random.random() { random.random() } else { random.random_range(0..48) };
            }
            seal(&mut bytes);
            disk.replace(file, bytes);
            let errors = read(&backend, &saved, &disk);
            assert!(
                errors.iter().all(|error| matches!(error, Some(StateError::Corrupt(_))))
                    || errors.iter().all(Option::is_none),
                "{errors:?}"
            );
            refusals += usize::from(errors[0].is_some());
        }
        disk.replace(file, whole);
    }
    assert!((400..1500).contains(&refusals), "{refusals}");
}

#[test]
fn a_newer_format_is_refused() {
    let (backend, disk) = (Backend::memory(), Disk::default());
    let saved = sample(&disk);
    let file = saved[0].files()[0];
    let mut bytes = disk.bytes(file);
    bytes[file.size as usize - 16] = 2;
    seal(&mut bytes);
    disk.replace(file, bytes);
    for error in read(&backend, &saved, &disk) {
        assert!(matches!(&error, Some(StateError::Incompatible(message)) if message.contains("format 2")), "{error:?}");
    }
}

#[test]
fn a_wrong_description_is_refused() {
    let (backend, disk) = (Backend::memory(), Disk::default());
    let cases = [
        ("/format", json!(2)),
        ("/key", json!(null)),
        ("/key_groups", json!(0)),
        ("/groups/end", json!(3)),
        ("/states/0/table", json!(0)),
        ("/states/4/table", json!(u32::MAX)),
        ("/states/1/table", json!(2)),
        ("/states/1/spec/kind", json!("map")),
        ("/states/1/spec/name", json!("last")),
        ("/states/1/spec/type", json!("bool")),
        ("/keyed_files/0/size", json!(u64::MAX)),
    ];
    for (path, value) in cases {
        let mut description = json!(sample(&disk)[0]);
        *description.pointer_mut(path).unwrap() = value;
        let errors = read(&backend, &[serde_json::from_value(description).unwrap()], &disk);
        assert!(errors.iter().all(Option::is_some), "{path}: {errors:?}");
    }
}

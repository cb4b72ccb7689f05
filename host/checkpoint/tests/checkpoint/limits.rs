//! The bounds on manifests and claims, each at it and past it. Those on S3 are in `s3`.

use weir_checkpoint::{FORMAT, Savepoint};

use crate::*;

/// A savepoint's manifest that takes `bytes` when it is stored.
fn manifest_of(bytes: usize) -> Manifest {
    let body = |manifest: &Manifest| serde_json::to_string(manifest).unwrap();
    let mut manifest = Manifest { format: FORMAT, timestamp: 1000, ..Manifest::default() };
    let frame = "{\"format\":1,\"crc32\":1234567890,\"manifest\":}\n";
    manifest.job = "x".repeat(bytes - frame.len() - body(&manifest).len());
    // Most checksums have ten digits.
    while crc32fast::hash(body(&manifest).as_bytes()) < 1_000_000_000 {
        manifest.timestamp += 1;
    }
    manifest
}

#[test]
fn a_manifest_of_64_mib_is_written_and_read() {
    let (_dir, storage) = folder();
    let write = |bytes: usize| Savepoint::create(storage.location()).unwrap().finish(manifest_of(bytes)).map(drop);
    assert_fails(write((64 << 20) + 1), "Refused", "it has 67108865 bytes, and a manifest may have 64 MiB");
    assert!(storage.list("").unwrap().is_empty());

    write(64 << 20).unwrap();
    let stored = storage.get("savepoint.json").unwrap().unwrap();
    assert_eq!(stored.len(), 64 << 20);
    let read = || Checkpoint::open(storage.location()).map(|checkpoint| checkpoint.manifest.job.len());
    assert!(read().unwrap() > 63 << 20);

    storage.put("savepoint.json", &[&stored[..], b"\n"].concat()).unwrap();
    assert_fails(read(), "Refused", "has 67108865 bytes, and at most 67108864 are read");
}

#[test]
fn past_16_claims_the_oldest_is_deleted() {
    let (_dir, storage) = folder();
    let checkpoint = append(&mut claim(&storage, 1), "state").manifest.id;
    let has = |id: u64| storage.checkpoint(id).is_ok();
    (0..16).for_each(|_| claim(&storage, 1).retain().unwrap());
    assert_eq!((census(&storage), has(checkpoint + 1)), ((17, 1), true));
    claim(&storage, 1).retain().unwrap();
    assert_eq!((census(&storage), has(checkpoint), has(checkpoint + 1)), ((17, 1), true, false));
    assert_eq!(newest(&storage), "state");
}

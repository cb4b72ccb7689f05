//! Compiled modules on disk.
//!
//! A file is Wasmtime's artefact followed by a CRC-32 of the file's name and the artefact. The name holds the
//! module's digest and a hash of all that the machine code depends on. Files appear by rename and never change.
//! Loading one runs its bytes as native code, so it is loaded only if no other user could have written it and its
//! checksum holds. The cache is an optimisation: whatever goes wrong with it, the module is compiled instead.

use std::fs::{self, DirBuilder, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use wasmtime::Engine;
use wasmtime::component::Component;

/// Past this total, the files that were used longest ago are deleted.
const MAX_BYTES: u64 = 2 << 30;
const EXTENSION: &str = "cwasm";
/// A temporary file this old was left by a process that died.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
const TEMPORARY_PREFIX: &str = ".compiling-";

pub(crate) struct DiskCache {
    dir: PathBuf,
}

impl DiskCache {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir }
    }

    pub fn contains(&self, engine: &Engine, digest: &str) -> bool {
        self.check(&file_name(engine, digest)).is_ok()
    }

    pub fn load(&self, engine: &Engine, digest: &str) -> Option<Component> {
        let name = file_name(engine, digest);
        let loaded = self.check(&name).map_err(wasmtime::Error::from).and_then(|()| {
            // SAFETY: `check` showed that the file is whole, and that only this user can have written it or can
            // replace it. `store` writes only what Wasmtime serialised, and never changes a file in place.
            unsafe { Component::deserialize_file(engine, self.dir.join(&name)) }
        });
        loaded.inspect_err(|error| tracing::debug!("module {digest} is not in the cache: {error}")).ok()
    }

    pub fn store(&self, engine: &Engine, digest: &str, artefact: &[u8]) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.dir)?;
        check_private(&fs::metadata(&self.dir)?)?;
        let name = file_name(engine, digest);
        let mut checksum = checksum_of(&name);
        checksum.update(artefact);
        let mut file = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempfile_in(&self.dir)?;
        file.write_all(artefact)?;
        file.write_all(&checksum.finalize().to_le_bytes())?;
        // No fsync: a file that a power cut has torn fails its checksum.
        file.persist(self.dir.join(name))?;
        self.trim()
    }

    fn check(&self, name: &str) -> io::Result<()> {
        check_private(&fs::metadata(&self.dir)?)?;
        let file = File::open(self.dir.join(name))?;
        let metadata = file.metadata()?;
        check_private(&metadata)?;
        let mut checksum = checksum_of(name);
        let mut artefact = BufReader::with_capacity(256 << 10, (&file).take(metadata.len().saturating_sub(4)));
        while let chunk @ [_, ..] = artefact.fill_buf()? {
            checksum.update(chunk);
            let length = chunk.len();
            artefact.consume(length);
        }
        let mut expected = [0; 4];
        (&file).read_exact(&mut expected)?;
        if checksum.finalize() != u32::from_le_bytes(expected) {
            return Err(io::Error::other("its checksum is wrong"));
        }
        // The time only orders files for `trim`, and a read-only cache is still a cache.
        let _ = file.set_modified(SystemTime::now());
        Ok(())
    }

    fn trim(&self) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.dir)?.flatten() {
            // Another process may be trimming too, so any file may be gone.
            let Ok(metadata) = entry.metadata() else { continue };
            let (path, used) = (entry.path(), metadata.modified()?);
            if path.extension().is_some_and(|extension| extension == EXTENSION) {
                files.push((used, metadata.len(), path));
            } else if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX)
                && used.elapsed().is_ok_and(|age| age > ABANDONED_AFTER)
            {
                let _ = fs::remove_file(path);
            }
        }
        files.sort();
        let mut total = 0;
        for (newer, (_, size, path)) in files.into_iter().rev().enumerate() {
            total += size;
            if total > MAX_BYTES && newer > 0 {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}

fn file_name(engine: &Engine, digest: &str) -> String {
    let mut hasher = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut hasher);
    format!("{digest}-{:016x}.{EXTENSION}", hasher.finish())
}

fn checksum_of(name: &str) -> crc32fast::Hasher {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(name.as_bytes());
    checksum
}

fn check_private(metadata: &Metadata) -> io::Result<()> {
    if metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0 {
        Ok(())
    } else {
        Err(io::Error::new(io::ErrorKind::PermissionDenied, "another user owns it or can write to it"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_2_gib_the_file_used_longest_ago_is_deleted() {
        for (extra, is_kept) in [(0, true), (1, false)] {
            let (dir, engine) = (tempfile::tempdir().unwrap(), Engine::default());
            let cache = DiskCache::new(dir.path().join("modules"));
            let path = |digest: &str| cache.dir.join(file_name(&engine, digest));
            // With its checksum a file has 104 bytes. `b` gets a hole that takes the three to the limit.
            for (digest, bytes, second) in [("a", 104, 1), ("b", (2 << 30) - 2 * 104 + extra, 2)] {
                cache.store(&engine, digest, &[0; 100]).unwrap();
                let file = File::options().write(true).open(path(digest)).unwrap();
                file.set_len(bytes).unwrap();
                file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(second)).unwrap();
            }
            assert!(cache.contains(&engine, "a"));
            cache.store(&engine, "c", &[0; 100]).unwrap();
            assert_eq!(["a", "b", "c"].map(|digest| path(digest).exists()), [true, is_kept, true]);
        }
    }
}

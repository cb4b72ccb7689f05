//! The checks that a folder passes, on S3, and what only S3 can get wrong.

use std::io::{self, BufRead, BufReader};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use crate::moto::{Moto, connect_to};
use crate::*;

fn open(prefix: &str) -> Storage {
    Storage::open(&format!("s3://weir/{prefix}"), true).unwrap()
}

/// The settings are those of the whole process, so all of this is one test.
#[test]
fn s3_behaves_as_a_folder_does() {
    let moto = Moto::start();
    // A storage keeps the client that it was opened with, so this one's wait runs beside the rest.
    connect_to(&refusing_at_first(usize::MAX, "503 Slow Down", "SlowDown", &moto));
    let overloaded = open("overloaded");
    let retries = thread::spawn(move || check_retries(&overloaded));
    connect_to(&moto.address);

    storage::check_keys_and_values(&open("values/"));
    for size in [0, 100, (8 << 20) + 1] {
        storage::check_files(&open("files"), size);
    }
    storage::check_savepoint("s3://weir/savepoint");
    ledger::check_fencing(&open("fencing"));
    check_paging(&open("paging"));

    let missing = Storage::open("s3://missing/x", true).unwrap();
    assert_fails(missing.latest(), "Refused", "s3://missing/x/manifests: the bucket does not exist");
    assert_fails(missing.get("key"), "Refused", "the bucket does not exist");
    assert_fails(Storage::open("s3://../x", true), "Refused", "a bucket's name");

    connect_to(&refusing_at_first(2, "503 Slow Down", "SlowDown", &moto));
    assert_eq!(newest(&open("fencing")), "second");
    connect_to(&refusing_at_first(1, "403 Forbidden", "InvalidAccessKeyId", &moto));
    assert_fails(open("fencing").latest(), "Refused", "the credentials are wrong");
    retries.join().unwrap();
}

/// A request that keeps failing is made again for 30 s.
fn check_retries(storage: &Storage) {
    let began = Instant::now();
    assert_fails(storage.get("key"), "Unavailable", "retry_timeout: 30s");
    assert!(began.elapsed() >= Duration::from_secs(30), "{:?}", began.elapsed());
}

/// S3 lists, and deletes, a thousand keys at a time.
fn check_paging(storage: &Storage) {
    let keys: Vec<_> = (0..1001).map(|index| format!("many/{index:04}")).collect();
    keys.iter().for_each(|key| storage.put(key, b"").unwrap());
    assert_eq!(storage.list("many").unwrap(), keys);
    storage.delete_prefix("many").unwrap();
    assert!(storage.list("").unwrap().is_empty());
}

/// Starts a proxy for `moto` that answers its first `count` requests with an error. Returns its address.
fn refusing_at_first(count: usize, status: &'static str, code: &'static str, moto: &Moto) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, upstream) = (listener.local_addr().unwrap().to_string(), moto.address.clone());
    thread::spawn(move || {
        for (index, mut client) in listener.incoming().map_while(Result::ok).enumerate() {
            if index < count {
                BufReader::new(&client).lines().map_while(Result::ok).find(String::is_empty);
                write!(client, "HTTP/1.0 {status}\r\n\r\n<Error><Code>{code}</Code></Error>").unwrap();
                continue;
            }
            let server = TcpStream::connect(&upstream).unwrap();
            for (mut from, mut to) in [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)] {
                thread::spawn(move || io::copy(&mut from, &mut to).and_then(|_| to.shutdown(Shutdown::Write)));
            }
        }
    });
    address
}

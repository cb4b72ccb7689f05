//! The server's limits on connections and requests, each at it and past it.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use weir_tests::{Client, PATIENCE, Server, eventually};

use crate::api::reply_to;
use crate::sums::Sums;

/// Connects, and sends this.
fn send(client: &Client, start: &str) -> TcpStream {
    let mut socket = TcpStream::connect(client.url.trim_start_matches("http://")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.write_all(start.as_bytes())).unwrap();
    socket
}

/// The head of a request after which the server closes the connection.
fn head(client: &Client, request: &str, headers: &str) -> String {
    let token = &client.token;
    format!(
        "{request} HTTP/1.1\r\nhost: weir\r\nconnection: close\r\nauthorization: Bearer {token}\r\n{headers}\r\n\r\n"
    )
}

/// Sends only the head of a request. Its first status is 100 if the body is awaited.
fn announce(client: &Client, request: &str, length: u64) -> TcpStream {
    send(client, &head(client, request, &format!("expect: 100-continue\r\ncontent-length: {length}")))
}

/// The first status, or 0 if the connection is closed without one.
fn status(mut socket: &TcpStream) -> u16 {
    let mut start = [0_u8; 12];
    socket.read_exact(&mut start).map_or(0, |()| String::from_utf8_lossy(&start[9..]).parse().unwrap())
}

#[track_caller]
fn assert_refused(mut socket: TcpStream, expected: u16, message: &str) {
    let (status, mut rest) = (status(&socket), String::new());
    socket.read_to_string(&mut rest).unwrap();
    assert!(status == expected && rest.contains(message), "{status}{rest}");
}

#[test]
fn an_address_may_have_1024_connections() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.current.map(|most| most.max(4096)), ..files }).unwrap();
    let server = Server::with_config("[requests]\nread-time = '1h'\n");
    let connect = || Some(send(&server, "GET /health HTTP/1.1\r\nhost: weir\r\n\r\n")).filter(|it| status(it) == 200);
    let mut open = Vec::from_iter((0..1024).map(|_| connect().unwrap()));
    assert_eq!(send(&server, "").read(&mut [0]).unwrap(), 0);
    open.pop();
    eventually("a place to be free", connect);
}

#[test]
fn a_tenant_may_have_64_open_requests() {
    let server = Server::with_config("[requests]\nread-time = '1h'\n");
    let (ann, bob) = (server.tenant("ann", ""), server.tenant("bob", ""));
    let mut open = Vec::from_iter((0..64).map(|_| announce(&ann, "POST /v1/jobs", 10)));
    assert_eq!(Vec::from_iter(open.iter().map(status)), [100; 64]);
    assert_refused(announce(&ann, "POST /v1/jobs", 10), 429, "may have 64 requests open");
    assert_eq!(bob.request("GET", "/v1/jobs", "").0, 200);
    open.pop();
    eventually("a place to be free", || (ann.request("GET", "/v1/jobs", "").0 == 200).then_some(()));
}

#[test]
fn a_head_may_have_64_kib() {
    let server = Server::start();
    let head = |bytes: usize| {
        let start = "GET /health HTTP/1.1\r\nhost: weir\r\nconnection: close\r\nx-padding: ";
        format!("{start}{}\r\n\r\n", "x".repeat(bytes - start.len() - 4))
    };
    assert!(reply_to(&server, &head(64 << 10)).starts_with("HTTP/1.1 200"));
    // The last byte is held back, since a socket that is closed with bytes unread may lose the reply.
    assert!(reply_to(&server, &head((64 << 10) + 1)[..64 << 10]).starts_with("HTTP/1.1 431"));
}

#[test]
fn a_json_body_may_have_4_mib() {
    let server = Server::start();
    let json = |bytes: usize| " ".repeat(bytes - 2) + "{}";
    let past = (4 << 20) + 1;
    assert_refused(announce(&server, "POST /v1/tenants/ann", past as u64), 413, "larger than 4.0 MiB");
    let unannounced = head(&server, "POST /v1/tenants/ann", "transfer-encoding: chunked");
    assert_refused(send(&server, &format!("{unannounced}{past:x}\r\n{}", json(past))), 413, "larger than 4.0 MiB");
    assert_eq!(server.request("POST", "/v1/tenants/ann", json(4 << 20)).0, 201);
}

#[test]
fn a_request_has_30_seconds_to_arrive_and_one_more_for_each_64_kib() {
    let server = Server::start();
    // A request that adds a tenant, but for the last byte of its body.
    let nearly = |name: &str, bytes: usize| {
        let head = head(&server, &format!("POST /v1/tenants/{name}"), &format!("content-length: {}", bytes + 1));
        format!("{head}{{{}", " ".repeat(bytes - 1))
    };
    // What is sent first, what is sent how many seconds later, and the status, which comes no sooner than that.
    let cases = [
        ("GET /hea".into(), "lth HTTP/1.1\r\nhost: weir\r\n\r\n", 3, 200),
        ("GET /hea".into(), "", 30, 0),
        (nearly("late", 1), "}", 3, 201),
        (nearly("stalled", 1), "", 30, 408),
        (nearly("large-and-late", 3 << 20), "}", 32, 201),
        (nearly("large-and-stalled", 2 << 16), "", 32, 408),
    ];
    let check = |(start, rest, seconds, expected): &(String, &str, u64, u16)| {
        let (began, wait) = (Instant::now(), Duration::from_secs(*seconds));
        let mut socket = send(&server, start);
        if !rest.is_empty() {
            sleep(wait);
            socket.write_all(rest.as_bytes()).unwrap();
        }
        match expected {
            0 => assert_eq!(socket.read(&mut [0]).unwrap(), 0),
            408 => assert_refused(socket, 408, "30s, the server's `read-time`"),
            _ => assert_eq!(status(&socket), *expected, "{start:.40}"),
        }
        assert!(began.elapsed() >= wait, "{start:.40}");
    };
    std::thread::scope(|scope| cases.iter().for_each(|case| drop(scope.spawn(move || check(case)))));
}

#[test]
fn a_tenant_may_upload_a_module_of_64_mib_and_the_admin_one_of_1_gib() {
    let server = Server::start();
    let (ann, upload) = (server.tenant("ann", ""), "PUT /v1/modules/00");
    assert_refused(announce(&ann, upload, (64 << 20) + 1), 413, "larger than 64.0 MiB");
    // The command sends it without waiting to be asked, and still learns why it is refused.
    Sums::of_tenant(&server.folder, "ann");
    server.folder.write("large.wasm", [&b"\0asm\x0d\0\x01\0"[..], &vec![0; 64 << 20]].concat());
    ann.run("submit sums.toml --set function.main.module=large.wasm").exits(1, &["the module is larger than 64.0 MiB"]);
    // It is read whole, and meets the next refusal.
    assert!(ann.request("PUT", "/v1/modules/00", vec![0; 64 << 20]).1.contains("SHA-256"));
    assert_refused(announce(&server, upload, (1 << 30) + 1), 413, "larger than 1.0 GiB");
    assert_eq!(status(&announce(&server, upload, 1 << 30)), 100);
}

#[test]
fn a_tenant_s_second_upload_waits_for_its_first() {
    let server = Server::with_config("[requests]\nread-time = '1h'\n");
    let (ann, bob) = (server.tenant("ann", ""), server.tenant("bob", ""));
    let upload = |client| announce(client, "PUT /v1/modules/00", 1);
    let mut first = upload(&ann);
    assert_eq!(status(&first), 100);
    let second = upload(&ann);
    assert_eq!(status(&upload(&bob)), 100);
    second.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    assert_eq!(second.peek(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    first.write_all(&[0]).unwrap();
    second.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(status(&second), 100);
}

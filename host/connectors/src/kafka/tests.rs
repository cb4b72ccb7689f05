//! The limits on a client and on a sink's commits, against librdkafka's mock broker, which can be slow or fail at will.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use fail::FailScenario;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::DefaultProducerContext;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use tempfile::TempDir;
use weir_checkpoint::{Files, SavedSink, Storage};
use weir_job::{JobFile, Overrides, SinkStep, SourceStep};
use weir_schema::{Packed, Type};

use super::connection::{Connection, Watch};
use super::native::{Client, Outcome, Outgoing};
use super::settings::Settings;
use super::spool::{Segment, Spool};
use crate::sink::{self, Sink, SinkContext, SinkWriter};
use crate::source::{self, SourceContext};
use crate::{ConnectorError, Result};

/// Time for a call to return, if nothing held it back.
const MOMENT: Duration = Duration::from_millis(300);
const BROKER: i32 = 1;

/// A broker with one topic, and a folder for checkpoints.
struct Rig {
    broker: MockCluster<'static, DefaultProducerContext>,
    source: SourceStep,
    step: SinkStep,
    files: Arc<dyn Files>,
    _folder: TempDir,
}

impl Rig {
    /// `client` is the inside of the sink's `client` table.
    fn new(client: &str) -> Self {
        let (broker, folder) = (MockCluster::new(1).unwrap(), tempfile::tempdir().unwrap());
        broker.create_topic("t", 1, 1).unwrap();
        let text = format!(
            "name = 'test'\n[source.input]\nuri = 'kafka://{0}/t'\nstop-at-end = true\n\
             [sink.output]\nfrom = 'input'\nuri = 'kafka://{0}/t'\nformat = 'text'\nclient = {{ {client} }}\n",
            broker.bootstrap_servers()
        );
        let file = JobFile::parse(&text, "job.toml", Path::new("/"), &Overrides::default()).unwrap();
        let files = Storage::open(folder.path().to_str().unwrap(), false).unwrap().files("run");
        Self { broker, source: file.job.sources[0].clone(), step: file.job.sinks[0].clone(), files, _folder: folder }
    }

    fn producer(&self) -> Connection {
        let settings = Settings::new(&self.step.uri, &self.step.kafka.client).unwrap();
        Connection::producer(&settings, &[], &[], &Watch::new(Arc::default(), Arc::new(|| {}))).unwrap()
    }

    /// A sink of strings, after the transaction that begins its series.
    fn sink(&self) -> Result<Arc<dyn Sink>> {
        let context = SinkContext {
            job: "test".into(),
            run: "run".into(),
            inputs: vec![Type::String],
            overwrite: false,
            append: false,
            durable: false,
            confine: None,
            cancel: Arc::default(),
        };
        let sink = sink::open(&self.step, context)?;
        sink.recover(None).map(|()| sink)
    }

    /// A checkpoint for which each subtask has spooled so many bytes.
    fn seal(&self, sink: &dyn Sink, subtasks: &[usize]) -> SavedSink {
        let prepare = |(subtask, &bytes)| {
            let mut writer = sink.writer(subtask).unwrap();
            spool(&mut *writer, bytes);
            writer.prepare(1).unwrap()(&*self.files).unwrap()
        };
        sink.seal(1, (0..).zip(subtasks).map(prepare).collect()).unwrap()
    }
}

/// Writes batches that take `bytes` in the spool. There, as in a row, 8 bytes go before a string.
fn spool(writer: &mut dyn SinkWriter, bytes: usize) {
    for start in (0..bytes).step_by(512 << 10) {
        let length = (bytes - start).min(512 << 10) - 8;
        let row = [&(length as u64).to_le_bytes()[..], &vec![b'x'; length]].concat();
        writer.write(0, &Packed::from_iter([row])).unwrap();
    }
}

#[track_caller]
fn assert_unavailable<T>(result: Result<T>, expected: &str) {
    let error = result.err();
    assert!(matches!(&error, Some(ConnectorError::Unavailable(why)) if why.contains(expected)), "{error:?}");
}

#[test]
fn a_producer_waits_once_its_queue_is_full() {
    let cases = [
        ("", 1, 100_000),
        ("", 1024, 33_744),
        ("'queue.buffering.max.messages' = 10", 1, 10),
        ("'queue.buffering.max.kbytes' = 20", 1024, 20),
    ];
    for (client, size, room) in cases {
        let (rig, value) = (Rig::new(client), vec![b'x'; size]);
        rig.broker.broker_down(BROKER).unwrap();
        let producer = rig.producer();
        let mut messages: Vec<_> = (0..=room).map(|_| Outgoing::new(None, &value)).collect();
        assert_eq!(producer.client.produce(&mut messages).unwrap(), room);
        let last = thread::spawn(move || {
            producer.send(std::iter::once(Outgoing::new(None, b"x")))?;
            Ok::<_, ConnectorError>(producer)
        });
        thread::sleep(MOMENT);
        assert!(!last.is_finished());
        rig.broker.broker_up(BROKER).unwrap();
        let producer = last.join().unwrap().unwrap();
        producer.flush().unwrap();
        assert_eq!(producer.call(latest).unwrap(), room as i64 + 1);
    }
}

/// The offset of the topic's next message.
fn latest(client: &Client) -> Outcome<i64> {
    client.offsets_at(&[(0, -1)].into()).map(|offsets| offsets[&0])
}

#[test]
fn a_read_of_large_messages_has_512_kib_and_one_message() {
    let (rig, value) = (Rig::new(""), vec![b'x'; 200_000]);
    let producer = rig.producer();
    producer.send((0..24).map(|_| Outgoing::new(None, &value))).and_then(|()| producer.flush()).unwrap();
    let (job, restored, fields, confine) = Default::default();
    let context = SourceContext { job, reader: 0, readers: 1, restored, fields, confine, wake: Arc::new(|| {}) };
    let (mut source, mut counts) = (source::open(&rig.source, context).unwrap(), Vec::new());
    loop {
        // Messages gather in librdkafka's queue meanwhile.
        thread::sleep(MOMENT);
        match source.poll().unwrap() {
            Some(poll) if poll.ended => break,
            Some(poll) => counts.extend(poll.blocks.iter().map(|block| block.data.len() / value.len())),
            None => {}
        }
    }
    assert!(counts.iter().sum::<usize>() == 24 && counts.iter().all(|&count| count <= 3), "{counts:?}");
}

#[test]
fn a_spool_keeps_less_than_4_mib_in_memory() {
    let (rig, mut spool) = (Rig::new(""), Spool::default());
    for (added, held) in [((4 << 20) - 1, (4 << 20) - 1), (1, 0), (5 << 20, 0), (3, 3)] {
        spool.open.resize(spool.open.len() + added, b'x');
        spool.spill_if_full().unwrap();
        assert_eq!(spool.open.len(), held);
    }
    let pending = spool.save(&*rig.files).unwrap();
    let segments: [Segment; 3] = serde_json::from_value(pending.data).unwrap();
    for (segment, (start, size)) in segments.into_iter().zip([(0, 4 << 20), (4 << 20, 5 << 20), (9 << 20, 3)]) {
        assert!(segment.read(&pending.files[0], start, &*rig.files).unwrap() == vec![b'x'; size]);
    }
}

#[test]
fn subtasks_wait_for_a_commit_once_they_have_spooled_64_mib() {
    let rig = Rig::new("");
    let sink = rig.sink().unwrap();
    let (saved, files, committer) = (rig.seal(&*sink, &[9]), rig.files.clone(), sink.clone());
    // The commit stops half-way, from the first turn of the gate to the second.
    let (_scenario, gate) = (FailScenario::setup(), Arc::new(Barrier::new(2)));
    let theirs = gate.clone();
    let commit = thread::spawn(move || {
        let ours = thread::current().id();
        let stop = move || (0..2).filter(|_| thread::current().id() == ours).for_each(|_| _ = theirs.wait());
        fail::cfg_callback("sink-commit", stop).unwrap();
        committer.commit(&saved, &*files)
    });
    gate.wait();
    let [mut first, mut second] = [0, 1].map(|subtask| sink.writer(subtask).unwrap());
    spool(&mut *first, 64 << 20);
    spool(&mut *second, 9);
    let past = thread::spawn(move || spool(&mut *second, 9));
    thread::sleep(MOMENT);
    assert!(!past.is_finished());
    gate.wait();
    commit.join().unwrap().unwrap();
    past.join().unwrap();
    // Between commits nothing waits.
    spool(&mut *first, 9);
}

#[test]
fn a_transaction_takes_32_mib_and_one_segment() {
    let (_scenario, count) = (FailScenario::setup(), Arc::new(AtomicUsize::new(0)));
    let (counter, ours) = (count.clone(), thread::current().id());
    let note = move || _ = counter.fetch_add(usize::from(thread::current().id() == ours), Ordering::Relaxed);
    fail::cfg_callback("kafka-committed", note).unwrap();
    for (subtasks, transactions) in [([(32 << 20) - 1, 4 << 20], 1), ([32 << 20, 9], 2)] {
        let rig = Rig::new("");
        let sink = rig.sink().unwrap();
        sink.commit(&rig.seal(&*sink, &subtasks), &*rig.files).unwrap();
        assert_eq!(count.swap(0, Ordering::Relaxed), transactions);
    }
}

#[test]
fn the_fifth_transaction_in_a_row_that_fails_is_the_last() {
    let start = |failures| {
        let (rig, fenced) = (Rig::new(""), RDKafkaRespErr::RD_KAFKA_RESP_ERR_INVALID_PRODUCER_EPOCH);
        rig.broker.request_errors(RDKafkaApiKey::EndTxn, &vec![fenced; failures]);
        rig.sink().map(drop)
    };
    start(4).unwrap();
    assert_unavailable(start(5), "5 transactions in a row have failed");
}

#[test]
fn a_request_is_made_again_after_10_seconds() {
    let check = |request: fn(&Client) -> Outcome<i64>, expected| {
        let rig = Rig::new("");
        let producer = rig.producer();
        producer.call(request).unwrap();
        rig.broker.broker_round_trip_time(BROKER, Duration::from_secs(18)).unwrap();
        let (sender, attempts) = crossbeam_channel::unbounded();
        let timed = move |client: &Client| {
            let started = Instant::now();
            request(client).inspect_err(|_| _ = sender.send(started.elapsed()))
        };
        let call = thread::spawn(move || producer.call(timed));
        // librdkafka rounds what is left of a time-out.
        assert!(attempts.iter().any(|lasted| lasted >= Duration::from_millis(9_900)));
        rig.broker.broker_round_trip_time(BROKER, Duration::from_secs(1)).unwrap();
        assert_eq!(call.join().unwrap().unwrap(), expected);
    };
    thread::scope(|scope| {
        scope.spawn(|| check(|client| client.partitions().map(i64::from), 1));
        check(latest, 0);
    });
}

#[test]
fn a_call_is_given_up_after_20_seconds() {
    let (rig, started) = (Rig::new(""), Instant::now());
    let (producer, (_held, never)) = (rig.producer(), crossbeam_channel::bounded::<()>(0));
    let lasting = |time| {
        let never = never.clone();
        producer.call(move |_| Ok(never.recv_timeout(time).is_err()))
    };
    thread::scope(|scope| {
        scope.spawn(|| assert!(lasting(Duration::from_secs(11)).unwrap()));
        assert_unavailable(lasting(Duration::from_secs(3600)), "has not returned within 20 s");
        assert!(started.elapsed() >= Duration::from_secs(20));
    });
}

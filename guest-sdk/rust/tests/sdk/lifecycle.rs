//! Keys, timers, restores and plain functions.

use weir_sdk::prelude::*;
use weir_sdk::testing::{Value, json};
use weir_sdk::{Stored, harness};

use crate::state::{record, script};
use crate::{assert_fails, recorded};

#[test]
fn keys_go_to_flinks_subtasks() -> Result<()> {
    for line in recorded("key-groups") {
        let [key_groups, parallelism] = ["key_groups", "parallelism"].map(|field| line[field].as_u64().unwrap() as u32);
        let setup = if line["key"].is_string() { script() } else { script().key_type::<i64>() };
        let mut job = setup.key_groups(key_groups).parallelism(parallelism).start()?;
        job.send([record(&line["key"], "context subtask")])?;
        assert_eq!(job.take(), [line["subtask"].clone()], "{line}");
    }
    Ok(())
}

/// Saves the lists that its config has for its subtask.
struct Holder;

#[derive(Deserialize, Schema)]
struct Lists {
    before: Vec<Vec<i64>>,
}

impl Function for Holder {
    type In = ();
    type Out = ();

    fn describe(function: &mut Description<Self>) {
        function.config::<Lists>();
    }

    fn initialize_state(init: &mut Init) -> Result<Self> {
        for mut list in [init.even_list::<i64>("even")?, init.union_list("union")?] {
            if !init.is_restored() {
                list.add_all(&init.config::<Lists>()?.before[init.subtask() as usize])?;
            }
        }
        Ok(Self)
    }

    fn process(&mut self, (): (), _: &mut Context<()>) -> Result<()> {
        Ok(())
    }
}

#[test]
fn operator_lists_are_dealt_out_as_in_flink() -> Result<()> {
    let lists = |value: Value| serde_json::from_value::<Vec<Vec<i64>>>(value).unwrap();
    for line in recorded("redistribution") {
        let (before, flinks) = (lists(line["before"].clone()), lists(line["even_split"].clone()));
        let mut job = harness!(Holder).config(line.clone()).parallelism(before.len() as u32).start()?;
        let snapshot = job.snapshot()?;
        job.restore(&snapshot, flinks.len() as u32)?;
        // Flink joins the lists in any order, and weir in the order of the subtasks.
        let even = lists(job.operator_state("even")?.into());
        assert!(even.iter().map(Vec::len).eq(flinks.iter().map(Vec::len)), "{line}");
        assert_eq!(even.concat(), before.concat(), "{line}");
        assert_eq!(lists(job.operator_state("union")?.into()), vec![before.concat(); flinks.len()], "{line}");
    }
    Ok(())
}

#[test]
fn timers_and_broadcast_state_survive_a_rescale() -> Result<()> {
    let mut job = script().parallelism(3).start()?;
    job.broadcast([record("", "broadcast put 1 2")])?;
    job.send([
        record("b", "value set 7; event set 1; event set 1; event set 3"),
        record("aa", "event set 1; event set 2"),
    ])?;
    job.send([record("aa", "event delete 2; processing set 1")])?;
    job.take();
    let snapshot = job.snapshot()?;
    job.restore(&snapshot, 4)?;
    assert_eq!(job.operator_state("broadcast")?, vec![json!([[1, 2]]); 4]);

    job.restore(&snapshot, 1)?;
    job.set_watermark(1_000_002)?;
    assert_eq!(
        job.take_with_timestamps(),
        [json!(["aa", 1, null]), json!(["b", 1, 7])].map(|fired| (Some(1_000_001), fired))
    );
    job.set_processing_time(1_000_001)?;
    assert_eq!(job.take_with_timestamps(), [(None, json!(["aa", 1, null]))]);
    job.finish()?;
    assert_eq!(job.take(), [json!(["b", 3, 7])]);
    Ok(())
}

/// Keeps each key's last record.
struct Last<T>(ValueState<T>);

impl<T: Stored + for<'a> Schema<At<'a> = T>> Function for Last<T> {
    type In = T;
    type Out = ();

    fn initialize_state(init: &mut Init) -> Result<Self> {
        init.value_state("last").map(Self)
    }

    fn process(&mut self, record: <T as Schema>::At<'_>, _: &mut Context<()>) -> Result<()> {
        self.0.set(record)
    }
}

#[test]
fn state_evolves_by_field_name() -> Result<()> {
    macro_rules! versions {
        ($($name:ident $fields:tt as $function:ident)*) => {$(
            #[derive(Clone, Serialize, Deserialize, Schema)]
            struct $name $fields
            type $function = Last<$name>;
        )*};
    }
    versions! {
        First { level: i32, note: String } as Old
        Second { #[schema(default = 3)] tries: u8, unit: Option<String>, level: i64 } as Grown
        Third { level: i16 } as Narrowed
        Fourth { level: i32, tries: u8 } as NoDefault
    }
    let mut job = harness!(Old).key_by("id").start()?;
    job.send([json!({"id": "a", "level": -5, "note": ""})])?;
    let snapshot = job.snapshot()?;

    let grown = harness!(Grown).key_by("id").restore(&snapshot)?;
    assert_eq!(grown.keyed_state("last", "a")?, Some(json!({"tries": 3, "unit": null, "level": -5})));
    assert_fails(harness!(Narrowed).key_by("id").restore(&snapshot), "in `level`: i32 cannot become i16");
    assert_fails(harness!(NoDefault).key_by("id").restore(&snapshot), "`tries` must be optional or have a default");
    assert_fails(harness!(Old).key_by("id").key_groups(64).restore(&snapshot), "128 key groups");
    assert_fails(harness!(Old).key_by("level").restore(&snapshot), "another type of key");
    assert_fails(script().restore(&snapshot), "does not open the saved state `last`");
    script().allow_dropped_state().restore(&snapshot).map(drop)
}

/// Emits what it has been told, at the end.
struct Diary(Vec<String>);

impl Function for Diary {
    type In = ();
    type Out = Vec<String>;

    fn initialize_state(init: &mut Init) -> Result<Self> {
        Ok(Self(vec![format!(
            "start {} {}/{} {}",
            init.step(),
            init.subtask(),
            init.parallelism(),
            init.is_restored()
        )]))
    }

    fn process(&mut self, (): (), _: &mut Context<Vec<String>>) -> Result<()> {
        Ok(())
    }

    fn checkpoint_complete(&mut self, id: u64) -> Result<()> {
        self.0.push(format!("complete {id}"));
        Ok(())
    }

    fn finish(&mut self, ctx: &mut Context<Vec<String>>) -> Result<()> {
        ctx.emit(self.0.clone());
        Ok(())
    }
}

impl ListCheckpointed for Diary {
    const STATE: &str = "diary";
    type Item = String;

    fn snapshot_state(&mut self, checkpoint: Option<Checkpoint>) -> Result<Vec<String>> {
        Ok(checkpoint.iter().map(|Checkpoint { id, timestamp }| format!("{id} at {timestamp}")).collect())
    }

    fn restore_state(&mut self, items: Vec<String>) -> Result<()> {
        self.0.push(format!("restore {}", items.join(",")));
        Ok(())
    }
}

#[test]
fn the_lifecycle_is_told_in_order() -> Result<()> {
    let mut job = harness!(Diary).start()?;
    job.set_processing_time(50)?;
    let snapshot = job.snapshot()?;
    job.finish()?;
    assert_eq!(job.take(), [json!(["start main 0/1 false", "complete 1"])]);
    job.restore(&snapshot, 2)?;
    job.finish()?;
    assert_eq!(
        job.take(),
        [json!(["start main 0/2 true", "restore 1 at 50"]), json!(["start main 1/2 true", "restore "])]
    );
    Ok(())
}

#[test]
fn plain_functions_may_borrow_and_fail() -> Result<()> {
    fn trim(text: &str) -> &str {
        text.trim()
    }
    fn is_short(text: &&str) -> bool {
        text.len() < 2
    }
    fn tail(text: String) -> Option<String> {
        text.strip_prefix(' ').map(String::from)
    }
    fn parse(text: &str) -> Result<u8, std::num::ParseIntError> {
        text.parse()
    }
    for (setup, expected, failures) in [
        (harness!(map(trim)), json!(["1", "x"]), 0),
        (harness!(filter(is_short)), json!(["1"]), 0),
        (harness!(flat_map(tail)), json!(["x"]), 0),
        (harness!(try_map(parse)), json!([1]), 1),
    ] {
        let mut job = setup.dead_letters().start()?;
        job.send(["1", " x"])?;
        assert_eq!((json!(job.take()), job.dead_letters().len()), (expected, failures));
    }
    Ok(())
}

/// Emits each record twice: with its own time, and at `n`. It then fails if `n` is negative.
struct Redate;

#[derive(Deserialize, Schema)]
struct Dated {
    n: i64,
}

impl Function for Redate {
    type In = Dated;
    type Out = i64;

    fn initialize_state(_: &mut Init) -> Result<Self> {
        Ok(Self)
    }

    fn process(&mut self, Dated { n }: Dated, ctx: &mut Context<i64>) -> Result<()> {
        ctx.emit(n);
        ctx.emit_at(n, n);
        anyhow::ensure!(n >= 0, "too early");
        Ok(())
    }
}

#[test]
fn a_record_can_be_emitted_with_a_timestamp_of_its_own() -> Result<()> {
    let mut job = harness!(Redate).event_time("at", std::time::Duration::from_millis(1)).dead_letters().start()?;
    job.send([(10, 1), (20, -2), (30, 3)].map(|(at, n)| json!({"at": at, "n": n})))?;
    assert_eq!(job.take_with_timestamps(), [(10, 1), (1, 1), (30, 3), (3, 3)].map(|(at, n)| (Some(at), json!(n))));
    Ok(())
}

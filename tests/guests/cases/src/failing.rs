//! Functions with a mistake in them.

use weir_sdk::prelude::*;

use crate::Reading;

#[derive(Serialize, Schema)]
pub struct Sum {
    id: String,
    sum: i64,
}

/// `level-sum`, which after it has written and emitted panics on the level -1, fails on -2 and hangs on -3.
pub struct Picky(ReducingState<i64>);

impl Function for Picky {
    type In = Reading;
    type Out = Sum;

    fn initialize_state(init: &mut Init) -> Result<Self> {
        init.reducing_state("sum", |a, b| a + b).map(Self)
    }

    fn process(&mut self, Reading { id, vc, .. }: Reading, ctx: &mut Context<Sum>) -> Result<()> {
        self.0.add(vc)?;
        ctx.emit(Sum { id, sum: self.0.get()?.unwrap_or(0) });
        assert!(vc != -1, "a level of {vc} is absurd");
        ensure!(vc != -2, "a level of {vc} is refused");
        while std::hint::black_box(vc) == -3 {}
        Ok(())
    }
}

/// Keeps a sum in a field, and never saves it.
pub struct Hidden(i64);

impl Function for Hidden {
    type In = Reading;
    type Out = Sum;

    fn initialize_state(_: &mut Init) -> Result<Self> {
        Ok(Self(0))
    }

    fn process(&mut self, Reading { id, vc, .. }: Reading, ctx: &mut Context<Sum>) -> Result<()> {
        self.0 += vc;
        ctx.emit(Sum { id, sum: self.0 });
        Ok(())
    }
}

/// Says so, and then sleeps for `vc` seconds.
pub fn doze(reading: Reading) -> Reading {
    println!("dozing off");
    std::thread::sleep(std::time::Duration::from_secs(reading.vc.unsigned_abs()));
    reading
}

//! Functions that emit only from timers, and one that watches them.

use weir_sdk::prelude::*;

use crate::Reading;

#[derive(Serialize, Deserialize, Schema)]
pub struct Fired {
    id: String,
    time: i64,
    /// What the timer's clock showed.
    now: i64,
}

/// Sets a processing timer `vc` milliseconds ahead.
pub struct Reminder;

impl Function for Reminder {
    type In = Reading;
    type Out = Fired;

    fn initialize_state(_: &mut Init) -> Result<Self> {
        Ok(Self)
    }

    fn process(&mut self, reading: Reading, ctx: &mut Context<Fired>) -> Result<()> {
        ctx.set_timer(Clock::Processing, ctx.processing_time() + reading.vc)
    }

    fn on_timer(&mut self, timer: Timer, ctx: &mut Context<Fired>) -> Result<()> {
        ctx.emit(Fired { id: ctx.key()?, time: timer.time, now: ctx.processing_time() });
        Ok(())
    }
}

#[derive(Deserialize, Schema)]
pub struct Config {
    endless: bool,
}

/// Sets an event timer at 0. If it is `endless`, each timer sets the next, so that some are always due.
pub struct Avalanche(Config);

impl Function for Avalanche {
    type In = Reading;
    type Out = Fired;

    fn describe(function: &mut Description<Self>) {
        function.config::<Config>();
    }

    fn initialize_state(init: &mut Init) -> Result<Self> {
        init.config().map(Self)
    }

    fn process(&mut self, _: Reading, ctx: &mut Context<Fired>) -> Result<()> {
        ctx.set_timer(Clock::Event, 0)
    }

    fn on_timer(&mut self, timer: Timer, ctx: &mut Context<Fired>) -> Result<()> {
        ctx.emit(Fired { id: ctx.key()?, time: timer.time, now: ctx.watermark() });
        if self.0.endless { ctx.set_timer(Clock::Event, timer.time + 1) } else { Ok(()) }
    }
}

/// Passes on what a timer emitted, with the watermark under which that came.
pub struct Witness;

impl Function for Witness {
    type In = Fired;
    type Out = Fired;

    fn initialize_state(_: &mut Init) -> Result<Self> {
        Ok(Self)
    }

    fn process(&mut self, fired: Fired, ctx: &mut Context<Fired>) -> Result<()> {
        ctx.emit(Fired { now: ctx.watermark(), ..fired });
        Ok(())
    }
}

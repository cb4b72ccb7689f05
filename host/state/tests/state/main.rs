//! The state crate through its public interface. What concerns keyed state runs on every backend.

mod conformance;
mod damage;
mod evolution;
mod format;
mod guest;
mod inspect;
mod limits;
mod misuse;
mod model;
mod rig;
mod snapshots;
mod timers;
mod ttl;

//! What a release must keep: its formats, the shape of its code, a manual that is true, and tests that are capped.

mod cap;
mod checkout;
mod compat;
mod manual;
mod structure;
mod tutorial;

//! Scripts and functions in Lua. They run one at a time, and lock keys as they touch them.

mod admission;
mod errors;
pub mod eval;
pub mod functions;
mod host;
mod kill;

//! Chooses what does the I/O.

use std::io;

use super::options::EngineChoice;
use super::sandbox::Sandbox;
use crate::base::Context;
use crate::disk::engine::Engine;

pub fn choose(choice: EngineChoice, sandbox: &Sandbox) -> io::Result<Engine> {
    if choice == EngineChoice::Threads {
        return Ok(Engine::Threads);
    }
    match sandbox.ring_source().and_then(Engine::io_uring) {
        Err(error) if choice == EngineChoice::Auto => {
            log::warn!("io_uring is not available, so a pool of threads does the I/O: {error}");
            Ok(Engine::Threads)
        }
        engine => engine.context("io_uring is not available; allow it, or pass --engine threads"),
    }
}

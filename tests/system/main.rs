//! Tests of the built programs, against real sockets, files, devices and guests.

#[macro_use]
mod support;

mod arm64;
mod control;
mod copies;
mod crash;
mod faults;
mod guests;
mod handover;
mod hostile_frontend;
mod hostile_guest;
mod libblkio;
mod life;
mod lifecycle;
mod mapping;
mod migration;
mod model;
mod network;
mod ownership;
mod package;
mod power_cut;
mod qcow2;
mod requests;
mod rings;
mod sandbox;
mod stalls;
mod startup;
mod storage;
mod tolerance;
mod tutorial;
mod upgrade;
mod urls;
mod write_back;
mod write_through;
mod wrong_disk;
mod xen;

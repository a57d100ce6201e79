//! The whole life of a disk, from a seed.

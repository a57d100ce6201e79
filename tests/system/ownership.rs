//! Who may read, copy and change an image, through kills and hand-overs.

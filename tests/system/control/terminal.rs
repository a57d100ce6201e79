//! A real terminal: a tmux server of the test's own.

use crate::support::*;

pub struct Terminal<'s>(&'s Site);

impl<'s> Terminal<'s> {
    pub fn is_available() -> bool {
        std::process::Command::new("tmux").arg("-V").output().is_ok()
    }

    pub fn open(site: &'s Site, width: usize, height: usize, command: &str) -> Self {
        site.write("tmux.conf", "set -g status off\nset -g default-shell /bin/sh\n");
        let terminal = Self(site);
        terminal.tmux(&format!("-f tmux.conf new-session -d -x {width} -y {height} '{command}'"));
        terminal
    }

    fn tmux(&self, arguments: &str) -> String {
        self.0.run(&format!("tmux -u -S tmux {arguments}"))
    }

    pub fn press(&self, keys: &str) {
        self.tmux(&format!("send-keys {keys}"));
    }

    pub fn resize(&self, width: usize, height: usize) {
        self.tmux(&format!("resize-window -x {width} -y {height}"));
    }

    pub fn query(&self, format: &str) -> String {
        self.tmux(&format!("display-message -p '{format}'")).trim().to_owned()
    }

    /// Waits for a screen that passes `test`, and returns it.
    #[track_caller]
    pub fn wait_for(&self, mut test: impl FnMut(&str) -> bool) -> String {
        let mut screen = String::new();
        wait_until("the screen is as expected", || {
            screen = self.tmux("capture-pane -p");
            test(&screen)
        });
        screen
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.0.shell("tmux -u -S tmux capture-pane -p").status();
        }
        let _ = self.0.shell("tmux -S tmux kill-server").output();
    }
}

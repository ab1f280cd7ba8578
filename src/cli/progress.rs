//! Shows on a terminal that long work goes on. Anywhere else it shows nothing.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish};

/// It leaves the screen when it is dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(100));
    spinner
}

pub fn during<T>(message: &'static str, work: impl FnOnce() -> T) -> T {
    let _spinner = spinner(message);
    work()
}

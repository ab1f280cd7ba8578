//! What is read from files that are replaced now and then, such as a certificate or a set of keys.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

type Load<T> = Box<dyn Fn() -> Result<T, String> + Send + Sync>;
/// For each file that exists, and each in a folder, what changes with its content.
type Stamp = Vec<(u64, u64, i64, i64)>;

pub struct Renewed<T> {
    files: Vec<PathBuf>,
    load: Load<T>,
    current: Mutex<(Stamp, Arc<T>)>,
}

impl<T> Renewed<T> {
    pub fn new(
        files: Vec<PathBuf>,
        load: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, String> {
        let current = Mutex::new((stamp(&files), Arc::new(load()?)));
        Ok(Self { files, load: Box::new(load), current })
    }

    /// What the files hold now, or the last thing they held that was valid.
    pub fn get(&self) -> Arc<T> {
        let (now, mut current) = (stamp(&self.files), self.current.lock().unwrap_or_else(PoisonError::into_inner));
        if std::mem::replace(&mut current.0, now) != current.0 {
            match (self.load)() {
                Ok(value) => current.1 = Arc::new(value),
                Err(cause) => tracing::error!("{cause}; what it held before stays in use"),
            }
        }
        current.1.clone()
    }
}

fn stamp(files: &[PathBuf]) -> Stamp {
    let inside = files.iter().filter_map(|folder| folder.read_dir().ok()).flatten().flatten().map(|file| file.path());
    let found = files.iter().cloned().chain(inside).filter_map(|file| file.metadata().ok());
    found.map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec())).collect()
}

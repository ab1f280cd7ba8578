//! Finds and reads the policy files under a folder.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::{Diagnostic, SourceFile, encoding};

/// The files that can be read, in the order of their paths, and an error for each of the others.
pub fn read(folder: &Path) -> (Vec<Arc<SourceFile>>, Vec<Diagnostic>) {
    let mut walk = Walk::default();
    if let Err(error) = walk.enter(folder) {
        let message = format!("cannot read the policy folder {}: {error}", folder.display());
        walk.errors.push(Diagnostic::error(message).help("name the folder that holds the *.yaml files"));
    } else if walk.files.is_empty() && walk.errors.is_empty() {
        let message = format!("no policy file in {}", folder.display());
        walk.errors.push(Diagnostic::error(message).help("a policy file's name ends in .yaml or .yml"));
    }
    (walk.files, walk.errors)
}

#[derive(Default)]
struct Walk {
    /// Real paths, so that links neither loop nor bring a file in twice.
    seen: HashSet<PathBuf>,
    files: Vec<Arc<SourceFile>>,
    errors: Vec<Diagnostic>,
}

impl Walk {
    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        if !self.seen.insert(folder.canonicalize()?) {
            return Ok(());
        }
        let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        paths.sort();
        for path in paths.iter().filter(|path| !is_hidden(path)) {
            // A broken link is an error whatever its name, because it may stand for a folder of policies.
            if let Err(error) = self.visit(path) {
                self.errors.push(Diagnostic::error(format!("cannot read {}: {error}", path.display())));
            }
        }
        Ok(())
    }

    fn visit(&mut self, path: &Path) -> io::Result<()> {
        let metadata = fs::metadata(path)?;
        if metadata.is_dir() {
            return self.enter(path);
        }
        if !is_yaml(path) || !self.seen.insert(path.canonicalize()?) {
            return Ok(());
        }
        // Reading a pipe or a device may never end.
        if !metadata.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        match encoding::decode(path.display().to_string(), &fs::read(path)?) {
            Ok(file) => self.files.push(file),
            Err(error) => self.errors.push(*error),
        }
        Ok(())
    }
}

/// Kubernetes keeps a second copy of each file under `..data`, and editors leave `.#name` and `~$name`.
fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| matches!(name.as_encoded_bytes(), [b'.', ..] | [b'~', b'$', ..]))
}

fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case("yaml") || end.eq_ignore_ascii_case("yml"))
}

//! Ties a server and its folder to the life of this process, however that ends.
//!
//! No destructor runs after SIGKILL, but the kernel still closes our pipes. So a shell starts the server, waits for
//! the end of its standard input, and then cleans up.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, io};

use tempfile::TempDir;

/// Dropping it stops the server and removes the folder, and waits for both.
pub struct Keeper {
    shell: Child,
    folder: PathBuf,
}

impl Keeper {
    /// A new folder that no other user can enter.
    pub fn folder() -> io::Result<TempDir> {
        tempfile::Builder::new().prefix("xds-").permissions(Permissions::from_mode(0o700)).tempdir()
    }

    /// Runs the shell commands `start` in `folder` now, and `stop` at the end. Returns what `start` prints: the stream
    /// ends once `start` is over and all that it left running have closed their output.
    pub fn spawn(
        folder: TempDir,
        start: &str,
        stop: &str,
        configure: impl FnOnce(&mut Command),
    ) -> io::Result<(Self, io::PipeReader)> {
        let script = format!(
            r#"finish() {{
                trap '' HUP INT PIPE TERM
                exec >/dev/null 2>&1
                {stop}
                cd / && rm -rf -- "$1"
            }}
            trap 'finish "$1"' EXIT
            trap exit HUP INT PIPE TERM
            {start}
            exec >/dev/null 2>&1
            read -r _"#
        );
        let path = std::path::absolute(folder.path())?;
        let (output, writer) = io::pipe()?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &script, "xds-keeper"]).arg(&path).current_dir(&path);
        command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer);
        // In a group of its own, the shell outlives a signal that is sent to all of ours.
        command.process_group(0);
        // The caller's PG… and XDS_… variables belong to other servers.
        command.env_clear().envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"));
        configure(&mut command);
        let shell = command.spawn()?;
        let _removed_by_the_shell = folder.keep();
        Ok((Self { shell, folder: path }, output))
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // `wait` first closes the shell's standard input.
        let _ = self.shell.wait();
        // A shell that runs as another user may be able to empty the folder, but not to remove it.
        let _ = fs::remove_dir(&self.folder);
    }
}

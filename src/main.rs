/// glibc's allocator keeps what a burst of work has freed, so that a busy proxy only ever grows. This one gives it
/// back, and serves the C parser too.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    xds_proxy::cli::main()
}

fn main() -> std::process::ExitCode {
    xds_proxy::cli::main()
}

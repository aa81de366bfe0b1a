//! The `firn` program, for the tests to start.

fn main() -> std::process::ExitCode {
    firn::main()
}

//! Tests of the query layer, over a backend that keeps everything in memory.

mod driver;
mod memory;
mod requests;
mod schema;
mod script;

use std::path::Path;

/// See [`script`] for the format, and for checking the scripts against a server.
#[tokio::test]
async fn scripts_give_their_expected_output() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    match std::env::var("FIRN_SCRIPT_HOST") {
        Ok(address) => script::run_folder(&folder, &mut driver::Driver::connect(&address).await).await,
        Err(_) => {
            script::run_folder(&folder, &mut memory::Session::new()).await;
            script::run_folder(&folder.join("firn"), &mut memory::Session::new()).await;
        }
    }
}

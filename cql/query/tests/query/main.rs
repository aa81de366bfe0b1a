//! Tests of the query layer, over a backend that keeps everything in memory.

mod driver;
mod memory;
mod requests;
mod schema;
mod script;

use std::path::Path;

use scylla::client::session_builder::SessionBuilder;

/// See [`script`] for the format, and for checking the scripts against a server.
#[tokio::test]
async fn scripts_give_their_expected_output() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts");
    match std::env::var("FIRN_SCRIPT_HOST") {
        Ok(address) => {
            let mut driver = driver::Driver::connect(SessionBuilder::new().known_node(address)).await;
            script::run_folder(&folder, &mut driver).await;
        }
        Err(_) => {
            script::run_folder(&folder, &mut memory::Session::new()).await;
            script::run_folder(&folder.join("firn"), &mut memory::Session::new()).await;
        }
    }
}

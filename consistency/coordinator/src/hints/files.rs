//! The files in `hints/`. Each is written whole, holds hints for one node, and is deleted once delivered.
//!
//! A file is named `NODE-NUMBER.hints`, and is a checksummed envelope around a protobuf [`Batch`].

use std::io;
use std::path::PathBuf;

use bytes::Bytes;
use firn_io::Io;
use firn_model::NodeId;
use firn_model::codec::Format;
use prost::Message;

const FORMAT: Format = Format { name: "hints file", magic: *b"FHNT", version: 1 };

#[derive(Clone, Message)]
pub struct Hint {
    #[prost(sint64, tag = "1")]
    pub made_at_seconds: i64,
    #[prost(bytes = "bytes", tag = "2")]
    pub mutation: Bytes,
}

#[derive(Message)]
pub struct Batch {
    #[prost(message, repeated, tag = "1")]
    pub hints: Vec<Hint>,
}

impl Batch {
    pub fn to_file(&self) -> Vec<u8> {
        FORMAT.wrap(&self.encode_to_vec())
    }

    pub fn from_file(file: &Bytes) -> io::Result<Self> {
        Ok(Self::decode(FORMAT.unwrap(file).map_err(io::Error::other)?)?)
    }
}

#[derive(Clone, Copy)]
pub struct HintFile {
    pub node: NodeId,
    pub number: u64,
    pub bytes: u64,
}

#[derive(Clone)]
pub struct Directory {
    pub io: Io,
    pub path: PathBuf,
}

impl Directory {
    /// Creates the directory, and lists its files in the order in which they were written.
    pub async fn open(&self) -> io::Result<Vec<HintFile>> {
        self.blocking(|Self { io, path }| {
            io.disk.create_directory(path)?;
            let mut files = Vec::new();
            for name in io.disk.list(path)? {
                let numbers = name.strip_suffix(".hints").and_then(|stem| stem.split_once('-'));
                if let Some((Ok(node), Ok(number))) =
                    numbers.map(|(node, number)| (node.parse(), number.parse()))
                {
                    files.push(HintFile {
                        node: NodeId(node),
                        number,
                        bytes: io.disk.open(&path.join(name))?.size()?,
                    });
                } else if name.ends_with(".hints.tmp") {
                    io.disk.remove(&path.join(name))?;
                }
            }
            files.sort_by_key(|file| file.number);
            Ok(files)
        })
        .await
    }

    pub async fn write(&self, node: NodeId, number: u64, batch: Batch) -> io::Result<HintFile> {
        self.blocking(move |directory| {
            let contents = batch.to_file();
            let file = HintFile { node, number, bytes: contents.len() as u64 };
            directory.io.disk.replace(&directory.path_of(file), &contents).map(|()| file)
        })
        .await
    }

    pub async fn read(&self, file: HintFile) -> io::Result<Batch> {
        self.blocking(move |directory| {
            Batch::from_file(&directory.io.disk.read(&directory.path_of(file))?.into())
        })
        .await
    }

    /// Should the file come back after a power cut, it is delivered again, which is harmless.
    pub async fn remove(&self, file: HintFile) -> io::Result<()> {
        self.blocking(move |directory| directory.io.disk.remove(&directory.path_of(file))).await
    }

    pub fn path_of(&self, file: HintFile) -> PathBuf {
        self.path.join(format!("{}-{}.hints", file.node, file.number))
    }

    async fn blocking<T: Send + 'static>(&self, call: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let directory = self.clone();
        self.io.threads.blocking(move || call(&directory)).await
    }
}

//! `cairn extract`.

use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use cairn_block::Span;
use cairn_manager::{VolumeState, VolumeView};
use tempfile::NamedTempFile;

use crate::Verdict;
use crate::offline::{Members, Offline, Piece};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 the copy is whole, 4 it was made with zeros for what could not be read."
)]
pub struct Options {
    #[command(flatten)]
    members: Members,
    /// The volume or snapshot to copy [default: the only one]
    #[arg(long, value_name = "NAME")]
    volume: Option<String>,
    /// A new file, which will be sparse, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Puts zeros where a block cannot be read, and lists those places, instead of giving up
    #[arg(long)]
    skip_damaged: bool,
}

pub fn run(options: &Options) -> Result<Verdict> {
    let output = &options.output;
    let lost = if output == Path::new("-") {
        let mut out = io::stdout().lock();
        ensure!(!out.is_terminal(), "standard output is a terminal: redirect it, or name a file");
        let lost = copy(options, &mut out, |out, len| io::copy(&mut io::repeat(0).take(len), out))?;
        out.flush()?;
        lost
    } else {
        // Never replacing anything also keeps a member from being named as the output.
        let name = output.display();
        ensure!(output.symlink_metadata().is_err(), "{name} exists: choose a new file, or use `--output -`");
        let folder =
            std::path::absolute(output)?.parent().context("the output needs a file name")?.to_owned();
        // Ctrl-C leaves it behind, so its name says what it is.
        let mut file = NamedTempFile::with_prefix_in("partial-extract-", &folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        let lost = copy(options, &mut file, |file, len| file.seek(SeekFrom::Current(len as i64)))?;
        let size = file.stream_position()?;
        file.as_file().set_len(size)?;
        file.as_file().sync_all()?;
        file.persist_noclobber(output).with_context(|| format!("cannot write {name}"))?;
        eprintln!("Wrote {name}: {size} bytes.");
        lost
    };
    lost.iter().for_each(|span| eprintln!("lost: {} bytes at offset {}", span.len, span.offset));
    Ok(if lost.is_empty() { Verdict::Sound } else { Verdict::DataLost })
}

/// Gives the ranges that could not be read. `skip` puts zeros in the output.
fn copy<W: Write>(
    options: &Options,
    out: &mut W,
    skip: fn(&mut W, u64) -> io::Result<u64>,
) -> Result<Vec<Span>> {
    let mut offline = Offline::start(&options.members)?;
    let volume = open(&mut offline, options.volume.as_deref())?;
    let mut lost = Vec::<Span>::new();
    offline.read(&volume, |piece| {
        let written = match piece {
            Piece::Data(bytes) if bytes.iter().any(|&byte| byte != 0) => out.write_all(bytes),
            Piece::Data(zeros) => skip(out, zeros.len() as u64).map(drop),
            Piece::Zeros(len) => skip(out, len).map(drop),
            Piece::Unreadable(span) if options.skip_damaged => {
                match lost.last_mut() {
                    Some(last) if last.end() == span.offset => last.len += span.len,
                    _ => lost.push(span),
                }
                skip(out, span.len).map(drop)
            }
            Piece::Unreadable(span) => {
                bail!(
                    "the block at byte {} is beyond repair: give more members, or add --skip-damaged",
                    span.offset
                )
            }
        };
        written.context("cannot write the copy")
    })?;
    Ok(lost)
}

fn open(offline: &mut Offline, name: Option<&str>) -> Result<VolumeView> {
    let manager = offline.manager();
    let names: Vec<_> = manager.volumes().into_iter().map(|volume| volume.name).collect();
    let choices = || format!("these files hold: {}", names.join(", "));
    let volume = match (name, names.as_slice()) {
        (_, []) => bail!("these files hold no Cairn volume: `cairn inspect` shows what they do hold"),
        (Some(name), _) => manager
            .volume(name)
            .ok()
            .with_context(|| format!("there is no volume {name:?}; {}", choices()))?,
        (None, [only]) => manager.volume(only)?,
        (None, _) => bail!("choose one with --volume; {}", choices()),
    };
    let name = &volume.name;
    if volume.stopped {
        offline.command(&format!("volume start {name}"))?;
    }
    if manager.volume(name)?.state == VolumeState::Locked {
        offline.command(&format!("volume unlock {name}"))?;
    }
    let volume = manager.volume(name)?;
    let has_root = manager.gateway(volume.id).is_some_and(|gateway| gateway.root().is_some());
    ensure!(
        has_root && volume.state != VolumeState::Offline,
        "{name} is {}: {}",
        volume.state,
        volume.detail
    );
    Ok(volume)
}

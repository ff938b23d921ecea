//! From text to statements, without looking at any disk.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_native::MAX_PLEXES;

use super::MAX_CONFIG_BYTES;
use crate::error::within;
use crate::names::{check_spelling, quoted};
use crate::plan::{DEFAULT_STRIP_BYTES, strip_bytes};
use crate::{Error, MAX_DISKS, MAX_VOLUMES, Organisation, Result};

const MAX_SUBDISKS_IN_PLEX: usize = 256;
const MAX_SUBDISKS: usize = 8192;

#[derive(Default)]
pub struct Config {
    pub drives: Vec<DriveLine>,
    pub volumes: Vec<VolumeLine>,
}

pub struct DriveLine {
    pub line: usize,
    pub name: String,
    pub device: String,
    pub spare: bool,
}

#[derive(Default)]
pub struct VolumeLine {
    pub line: usize,
    pub name: String,
    /// There was no `volume` line: the plexes are for a volume that exists.
    pub is_addition: bool,
    pub size_bytes: Option<u64>,
    pub checksums: bool,
    pub encrypted: bool,
    pub plexes: Vec<PlexLine>,
}

pub struct PlexLine {
    pub line: usize,
    pub name: String,
    pub organisation: Organisation,
    pub strip_bytes: u32,
    pub groups: Option<usize>,
    pub subdisks: Vec<SubdiskLine>,
}

pub struct SubdiskLine {
    pub line: usize,
    pub name: String,
    pub drive: String,
    /// 0 is all that is left on the drive.
    pub length_bytes: u64,
}

fn refuse<T>(problem: impl Into<String>) -> Result<T> {
    Err(Error::Other(problem.into()))
}

/// A number of bytes, with an optional fraction and unit. `s` and `b` are Vinum's 512-byte sectors.
fn size(word: &str) -> Result<u64> {
    let parsed = || {
        let (number, unit) = word
            .split_at(word.find(|each: char| !each.is_ascii_digit() && each != '.').unwrap_or(word.len()));
        let unit = unit.to_ascii_lowercase();
        let shift = match unit.as_str() {
            "" => 0,
            "s" | "b" => 9,
            _ => 10 * (1 + "kmgtp".find(unit.get(..1)?).filter(|_| ["", "b", "ib"].contains(&&unit[1..]))?),
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
        u64::try_from((u128::from(digits) << shift) / 10u128.checked_pow(fraction.len() as u32)?).ok()
    };
    parsed()
        .map_or_else(|| refuse(format!("{:?} is not a size; write it like 512m or 1.5g", quoted(word))), Ok)
}

/// Splits at white space, up to a comment. Double quotes keep a word together.
fn words(mut line: &str) -> Result<Vec<&str>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_start_matches(|each: char| each.is_whitespace() || each == '\u{feff}');
        let (word, rest) = match line.strip_prefix('"') {
            _ if line.is_empty() || line.starts_with('#') => return Ok(words),
            Some(inside) => {
                inside.split_once('"').map_or_else(|| refuse("a quotation mark is not closed"), Ok)?
            }
            None => line
                .split_at(line.find(|each: char| each.is_whitespace() || each == '#').unwrap_or(line.len())),
        };
        within(words.len() + 1, 32, "words on a line")?;
        words.push(word);
        line = rest;
    }
}

struct Words<'a> {
    rest: core::iter::Peekable<alloc::vec::IntoIter<&'a str>>,
    seen: Vec<String>,
}

impl<'a> Words<'a> {
    /// The next keyword, in lower case and spelt out.
    fn keyword(&mut self) -> Result<Option<String>> {
        let Some(word) = self.rest.next().map(|word| quoted(word).to_ascii_lowercase()) else {
            return Ok(None);
        };
        let word = if word == "len" { "length".into() } else { word };
        if self.seen.contains(&word) {
            return refuse(format!("`{word}` is given twice"));
        }
        self.seen.push(word.clone());
        Ok(Some(word))
    }

    fn value(&mut self, of: &str) -> Result<&'a str> {
        self.rest.next().map_or_else(|| refuse(format!("`{of}` needs a value after it")), Ok)
    }

    fn name(&mut self, of: &str) -> Result<String> {
        let name = self.value(of)?;
        check_spelling(name).map(|()| name.into())
    }

    fn switch(&mut self, of: &str) -> Result<bool> {
        match self.value(of)?.to_ascii_lowercase().as_str() {
            "on" => Ok(true),
            "off" => Ok(false),
            _ => refuse(format!("`{of}` is on or off")),
        }
    }
}

fn unknown<T>(word: &str, statement: &str, known: &str) -> Result<T> {
    refuse(format!("{word:?} is not a keyword of `{statement}`, which takes {known}"))
}

#[derive(Default)]
struct Parser {
    config: Config,
    /// The volume that the next plex belongs to, and whether the next subdisk has a plex there.
    volume: Option<usize>,
    has_plex: bool,
    subdisks: usize,
}

impl Parser {
    fn drive(&mut self, line: usize, words: &mut Words<'_>) -> Result<()> {
        let (name, mut device, mut spare) = (words.name("drive")?, None, false);
        while let Some(word) = words.keyword()? {
            match word.as_str() {
                "device" => device = Some(words.value("device")?.into()),
                "hotspare" => spare = true,
                _ => return unknown(&word, "drive", "device and hotspare"),
            }
        }
        let Some(device) = device else { return refuse(format!("drive {name} needs `device DISK`")) };
        if let Some(earlier) = self
            .config
            .drives
            .iter()
            .find(|drive| drive.name.eq_ignore_ascii_case(&name) && drive.device != device)
        {
            return refuse(format!("drive {name} was already given another device on line {}", earlier.line));
        }
        within(self.config.drives.len() + 1, MAX_DISKS, "drives")?;
        self.config.drives.push(DriveLine { line, name, device, spare });
        Ok(())
    }

    fn open(&mut self, volume: VolumeLine) -> Result<()> {
        within(self.config.volumes.len() + 1, MAX_VOLUMES, "volumes")?;
        (self.volume, self.has_plex) = (Some(self.config.volumes.len()), false);
        self.config.volumes.push(volume);
        Ok(())
    }

    fn find(&self, name: &str) -> Option<usize> {
        self.config.volumes.iter().position(|volume| volume.name.eq_ignore_ascii_case(name))
    }

    fn volume(&mut self, line: usize, words: &mut Words<'_>) -> Result<()> {
        let mut volume =
            VolumeLine { line, name: words.name("volume")?, checksums: true, ..VolumeLine::default() };
        while let Some(word) = words.keyword()? {
            match word.as_str() {
                "size" => volume.size_bytes = Some(size(words.value("size")?)?),
                "checksums" => volume.checksums = words.switch("checksums")?,
                "encrypt" => volume.encrypted = words.switch("encrypt")?,
                // Vinum needed telling that new plexes agree. Here they always do.
                "setupstate" => {}
                _ => return unknown(&word, "volume", "size and checksums"),
            }
        }
        match self.find(&volume.name) {
            Some(earlier) => refuse(format!(
                "volume {} was already described on line {}",
                volume.name, self.config.volumes[earlier].line
            )),
            None => self.open(volume),
        }
    }

    fn plex(&mut self, line: usize, words: &mut Words<'_>) -> Result<()> {
        let (mut name, mut organisation, mut strip, mut groups) =
            (String::new(), None, DEFAULT_STRIP_BYTES, None);
        while let Some(word) = words.keyword()? {
            match word.as_str() {
                "name" => name = words.name("name")?,
                "org" => {
                    let word = words.value("org")?;
                    organisation = Organisation::from_word(&word.replace('-', ""));
                    if organisation.is_none() {
                        return refuse(format!(
                            "{:?} is not an organisation: use concat, striped, raid4, raid5, raid6, raid50 or raid60",
                            quoted(word)
                        ));
                    }
                    if let Some(word) =
                        words.rest.next_if(|next| next.starts_with(|first: char| first.is_ascii_digit()))
                    {
                        if organisation == Some(Organisation::Concat) {
                            return refuse("a concatenated plex has no strip size");
                        }
                        strip = strip_bytes(Some(size(word)?))?;
                    }
                }
                "groups" => {
                    groups =
                        Some(words.value("groups")?.parse().or_else(|_| refuse("`groups` takes a number"))?)
                }
                "volume" | "vol" => match words.name("volume").map(|name| (self.find(&name), name))? {
                    (Some(known), _) => self.volume = Some(known),
                    (None, name) => {
                        self.open(VolumeLine { line, name, is_addition: true, ..VolumeLine::default() })?
                    }
                },
                _ => return unknown(&word, "plex", "org, name, groups and volume"),
            }
        }
        let Some(organisation) = organisation else {
            return refuse("a plex needs `org`, as in `plex org concat`");
        };
        let Some(volume) = self.volume else { return refuse("a plex needs a `volume` line before it") };
        let plexes = &mut self.config.volumes[volume].plexes;
        within(plexes.len() + 1, MAX_PLEXES, "plexes in a volume")?;
        plexes.push(PlexLine { line, name, organisation, strip_bytes: strip, groups, subdisks: Vec::new() });
        self.has_plex = true;
        Ok(())
    }

    fn subdisk(&mut self, line: usize, words: &mut Words<'_>) -> Result<()> {
        let (mut name, mut drive, mut length) = (String::new(), None, None);
        while let Some(word) = words.keyword()? {
            match word.as_str() {
                "name" => name = words.name("name")?,
                "drive" => drive = Some(words.name("drive")?),
                "length" => length = Some(size(words.value("length")?)?),
                _ => return unknown(&word, "sd", "length, drive and name"),
            }
        }
        let Some((drive, length_bytes)) = drive.zip(length) else {
            return refuse("a subdisk needs `length SIZE` and `drive NAME`");
        };
        let plex = self
            .volume
            .filter(|_| self.has_plex)
            .and_then(|volume| self.config.volumes[volume].plexes.last_mut());
        let Some(plex) = plex else { return refuse("a subdisk needs a `plex` line before it") };
        self.subdisks += 1;
        within(self.subdisks, MAX_SUBDISKS, "subdisks in one load")?;
        within(plex.subdisks.len() + 1, MAX_SUBDISKS_IN_PLEX, "subdisks in a plex")?;
        plex.subdisks.push(SubdiskLine { line, name, drive, length_bytes });
        Ok(())
    }

    fn statement(&mut self, line: usize, text: &str) -> Result<()> {
        let mut words = Words { rest: words(text)?.into_iter().peekable(), seen: Vec::new() };
        match words.rest.next().map(|word| quoted(word).to_ascii_lowercase()).as_deref() {
            None => Ok(()),
            Some("drive") => self.drive(line, &mut words),
            Some("volume") => self.volume(line, &mut words),
            Some("plex") => self.plex(line, &mut words),
            Some("sd" | "subdisk") => self.subdisk(line, &mut words),
            Some(word) => {
                refuse(format!("{word:?} does not start a statement: use drive, volume, plex or sd"))
            }
        }
    }
}

pub fn parse(text: &str) -> Result<Config> {
    within(text.len(), MAX_CONFIG_BYTES, "bytes in a configuration")?;
    let mut parser = Parser::default();
    let lines = text.split('\n').flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    for (line, text) in (1..).zip(lines) {
        parser.statement(line, text).map_err(|error| error.at_line(line))?;
    }
    Ok(parser.config)
}

//! Writes the bootable image.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cairn_boot::MAX_COMMAND_LINE_BYTES;
use cairn_boot::image::{COMMAND_LINE_MARK, GRUB_CONFIG, GRUB_CONFIG_PATH, KERNEL_PATH, VOLUME_ID};

use crate::{Run, packages};

/// Refuses a kernel command line that would not arrive as written. GRUB's configuration is a script,
/// so only characters that mean nothing in it are let through.
pub fn check_command_line(words: &[String]) -> Result<String> {
    let words: Vec<_> = words.iter().flat_map(|text| text.split_whitespace()).collect();
    for word in &words {
        let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "=.,:/_-+@".contains(c));
        ensure!(
            plain,
            "{word:?} cannot go on the kernel command line: use letters, digits and = . , : / _ - + @"
        );
    }
    let line = words.join(" ");
    ensure!(
        line.len() <= MAX_COMMAND_LINE_BYTES,
        "the kernel command line is over {MAX_COMMAND_LINE_BYTES} bytes"
    );
    Ok(line)
}

/// Refuses a device, where a slip of one letter would destroy a disk.
pub fn check_output(output: &Path) -> Result<()> {
    ensure!(
        fs::metadata(output).map_or(true, |existing| existing.is_file()),
        "{} is not a regular file: write the image to a file, then copy that to the device",
        output.display()
    );
    Ok(())
}

/// Makes one image for a USB stick, a disk or a CD, under a BIOS or UEFI. `output` is replaced whole
/// or not at all.
pub fn write(kernel: &[u8], command_line: &[String], output: &Path) -> Result<()> {
    let config = GRUB_CONFIG.replace(COMMAND_LINE_MARK, &check_command_line(command_line)?);
    check_output(output)?;
    let output = std::path::absolute(output)?;
    let folder = output.parent().context("the output needs a file name")?;
    let work =
        tempfile::tempdir_in(folder).with_context(|| format!("cannot write in {}", folder.display()))?;
    packages::ensure(&[packages::IMAGE])?;
    for (path, contents) in [(KERNEL_PATH, kernel), (GRUB_CONFIG_PATH, config.as_bytes())] {
        let file = work.path().join("tree").join(path);
        fs::create_dir_all(file.parent().expect("it is in the tree"))?;
        fs::write(file, contents)?;
    }
    let mut grub = Command::new("grub-mkrescue");
    grub.current_dir(&work).args(["--locales=", "--themes=", "--fonts=", "--output=image", "tree"]);
    grub.args(["--", "-volid", VOLUME_ID]).read()?;
    fs::rename(work.path().join("image"), &output)
        .with_context(|| format!("cannot write {}", output.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_words_reach_grub() {
        let check = |text: &str| check_command_line(&[text.to_string()]).ok();
        assert_eq!(check(" ip=10.0.0.2/24\n mtu=9000").as_deref(), Some("ip=10.0.0.2/24 mtu=9000"));
        for text in ["a;halt", "$root", "'", "é", &"x".repeat(4096)] {
            assert_eq!(check(text), None, "{text}");
        }
    }
}

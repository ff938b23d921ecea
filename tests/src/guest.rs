//! Makes the Linux guest from Debian's packages, without installing them, and caches it.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use cairn_host::{Run, find_program, packages};

const INIT: &str = include_str!("guest_init.sh");
/// Each package, and the programs that are taken from it.
const PROGRAMS: &[(&str, &str)] = &[
    ("aoetools", "aoeping aoecfg aoe-sancheck"),
    ("cryptsetup-bin", "cryptsetup integritysetup"),
    ("dmraid", "dmraid"),
    ("dmsetup", "dmsetup"),
    ("e2fsprogs", "mke2fs e2fsck resize2fs"),
    ("fdisk", "sfdisk"),
    ("mdadm", "mdadm mdmon"),
    ("nbd-client", "nbd-client"),
    ("nbd-server", "nbd-server"),
    ("nbdkit", "nbdkit"),
    ("open-iscsi", "iscsistart iscsiadm iscsid"),
    ("sg3-utils", "sg_inq sg_vpd sg_persist sg_readcap"),
    ("vblade", "vblade"),
];
const NBDKIT_PLUGINS: [&str; 2] = ["file", "null"];
/// The drivers among them load at boot. For the others, use `modprobe`.
const MODULES: &str = "virtio_pci virtio_blk virtio_net virtio_scsi sd_mod nvme ahci e1000 e1000e aoe nbd loop \
    iscsi_tcp ext4 linear raid0 raid1 raid10 raid456 dm-crypt dm-integrity dm-raid dm-mirror dm-zero \
    aesni-intel xts ecb essiv crc32c-intel crc32c_generic algif_skcipher algif_hash";
const FOLDERS: &str =
    "bin dev etc/iscsi lib mnt proc run/cryptsetup run/lock run/mdadm sys tmp usr/sbin var/lock var/run";

pub struct Guest {
    pub kernel: PathBuf,
    pub initrd: PathBuf,
}

/// The guest's files in `~/.cache/cairn`, made on first use and whenever the lists above change.
pub fn linux_guest() -> &'static Guest {
    static GUEST: LazyLock<Guest> = LazyLock::new(|| cached().expect("the Linux guest can be built"));
    &GUEST
}

fn cached() -> Result<Guest> {
    let home_cache = || Some(std::env::home_dir()?.join(".cache"));
    let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(home_cache);
    let cache = cache.context("there is no home folder")?.join("cairn");
    fs::create_dir_all(&cache)?;
    let mut recipe = DefaultHasher::new();
    (INIT, PROGRAMS, NBDKIT_PLUGINS, MODULES, FOLDERS).hash(&mut recipe);
    let folder = cache.join(format!("linux-{:016x}", recipe.finish()));
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    if !folder.exists() {
        packages::ensure(&[packages::GUEST])?;
        let work = tempfile::tempdir_in(&cache)?;
        fs::rename(build(work.path())?, &folder)?;
    }
    Ok(Guest { kernel: folder.join("kernel"), initrd: folder.join("initrd") })
}

fn build(work: &Path) -> Result<PathBuf> {
    let [debs, tree, root, out] = ["debs", "tree", "root", "out"].map(|name| work.join(name));
    for folder in FOLDERS.split(' ').map(|name| root.join(name)).chain([debs.join("partial"), out.clone()]) {
        fs::create_dir_all(folder)?;
    }
    // The lists may be missing, or name versions that the archive no longer has.
    download(&debs).or_else(|_| packages::update_lists().and_then(|()| download(&debs)))?;
    for entry in fs::read_dir(&debs)? {
        let deb = entry?.path();
        if deb.extension().is_some_and(|extension| extension == "deb") {
            Command::new("dpkg-deb").arg("--extract").args([&deb, &tree]).read()?;
        }
    }
    copy_programs(&tree, &root)?;
    let version = copy_modules(&tree, &root)?;
    unpack_kernel(&tree.join(format!("boot/vmlinuz-{version}")), &out.join("kernel"))?;
    fs::write(root.join("etc/passwd"), "root:x:0:0::/:/bin/sh\n")?;
    fs::write(root.join("etc/group"), "root:x:0:\n")?;
    fs::write(root.join("init"), INIT)?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    Command::new("sh")
        .current_dir(&root)
        .args(["-c", "find . | cpio -o -H newc --quiet >../out/initrd"])
        .read()?;
    Ok(out)
}

/// Fetches the kernel, the packages, and those of their dependencies that the host lacks.
fn download(debs: &Path) -> Result<()> {
    let depends =
        Command::new("apt-cache").env("LC_ALL", "C").args(["depends", "linux-image-amd64"]).read()?;
    let kernel = depends.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
    let kernel = kernel.context("apt knows no linux-image-amd64: the guest is made on Debian")?;
    Command::new("apt-get").current_dir(debs).args(["download", kernel, "busybox-static"]).read()?;
    let mut apt = Command::new("apt-get");
    apt.args(["install", "--yes", "--download-only", "--reinstall", "--no-install-recommends"]);
    apt.args(["-o", "Debug::NoLocking=1", "-o", &format!("Dir::Cache::archives={}", debs.display())]);
    apt.args(PROGRAMS.iter().map(|&(package, _)| package)).read().map(drop)
}

fn place(source: &Path, target: &Path) -> Result<()> {
    fs::create_dir_all(target.parent().expect("it is in a folder"))?;
    fs::copy(source, target).map(drop).with_context(|| format!("cannot copy {}", source.display()))
}

fn copy_programs(tree: &Path, root: &Path) -> Result<()> {
    let find = |name: &str| {
        let places = ["usr/sbin", "sbin", "usr/bin", "bin"].map(|folder| tree.join(folder).join(name));
        places.into_iter().find(|file| file.is_file()).with_context(|| format!("no package has {name}"))
    };
    place(&find("busybox")?, &root.join("bin/busybox"))?;
    for plugin in NBDKIT_PLUGINS {
        let path = format!("usr/lib/x86_64-linux-gnu/nbdkit/plugins/nbdkit-{plugin}-plugin.so");
        place(&tree.join(&path), &root.join(&path))?;
    }
    // Threads load this by name when they are cancelled, so `ldd` does not show it.
    place(Path::new("/lib/x86_64-linux-gnu/libgcc_s.so.1"), &root.join("lib/libgcc_s.so.1"))?;
    let folders = ["lib", "usr/lib", "lib/x86_64-linux-gnu", "usr/lib/x86_64-linux-gnu"];
    let libraries = std::env::join_paths(folders.map(|folder| tree.join(folder)))?;
    for name in PROGRAMS.iter().flat_map(|(_, names)| names.split(' ')) {
        place(&find(name)?, &root.join("usr/sbin").join(name))?;
        let needed = Command::new("ldd").env("LD_LIBRARY_PATH", &libraries).arg(find(name)?).read()?;
        for library in needed.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new) {
            let name = library.file_name().context("a library has a name")?;
            let folder = if name.to_string_lossy().starts_with("ld-") { "lib64" } else { "lib" };
            place(library, &root.join(folder).join(name))?;
        }
    }
    Ok(())
}

/// Gives the kernel's version.
fn copy_modules(tree: &Path, root: &Path) -> Result<String> {
    let tool =
        |name: &str| find_program(name).map(Command::new).with_context(|| format!("there is no {name}"));
    let base =
        [tree.to_path_buf(), tree.join("usr")].into_iter().find(|base| base.join("lib/modules").is_dir());
    let base = base.context("the kernel has no modules")?;
    let version = fs::read_dir(base.join("lib/modules"))?.next().context("the kernel has no modules")??;
    let version = version.file_name().to_string_lossy().into_owned();
    tool("depmod")?.arg("-b").arg(&base).arg(&version).read()?;
    let mut modprobe = tool("modprobe")?;
    modprobe.arg("-d").arg(&base).args(["-S", &version, "--all", "--show-depends"]);
    for line in modprobe.args(MODULES.split_whitespace()).read()?.lines() {
        if let ["insmod", module, ..] = line.split_whitespace().collect::<Vec<_>>()[..] {
            place(Path::new(module), &root.join(Path::new(module).strip_prefix(&base)?))?;
        }
    }
    tool("depmod")?.arg("-b").arg(root).arg(&version).read()?;
    Ok(version)
}

/// QEMU boots the bare ELF inside a bzImage seconds sooner than it emulates the decompression.
fn unpack_kernel(bzimage: &Path, target: &Path) -> Result<()> {
    const XZ_MAGIC: &[u8] = b"\xfd7zXZ\0\0";
    let bytes = fs::read(bzimage)?;
    let Some(start) = bytes.windows(XZ_MAGIC.len()).position(|window| window == XZ_MAGIC) else {
        return place(bzimage, target);
    };
    let packed = target.with_extension("xz");
    fs::write(&packed, &bytes[start..])?;
    Command::new("xz")
        .args(["--decompress", "--single-stream", "--stdout"])
        .arg(&packed)
        .stdout(File::create(target)?)
        .run()?;
    Ok(fs::remove_file(packed)?)
}

//! The power is cut at any point of any command, while a client writes, and a disk is then lost.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Request, Span};
use cairn_crypt::{Cipher, KeyDisk, MasterKey, Slot};
use cairn_engine::Discipline;
use cairn_manager::{DiskState, Level, Manager, Organisation, ProtocolKind, Result, VolumeSpec, VolumeState};
use cairn_sim::{Model, PowerCut, Rng, SimDisk, seeds};

use crate::rig::*;

const SIZE: u64 = 1536 * KIB;
const HOUR: Duration = Duration::from_secs(3600);
/// Levels that can lose any one of this many members. `d5`, `d6` and `d7` are left for the commands.
const LEVELS: [(Level, usize); 5] =
    [(Level::Raid1, 3), (Level::Raid6, 5), (Level::Raid5, 3), (Level::Raid10, 4), (Level::Raid1, 2)];
/// The first of them, which can lose two.
const DOUBLY_REDUNDANT: usize = 2;
const COMMANDS: u64 = 18;
const SETTING: u64 = 17;

const CONFIG: &str = "drive x device d5\ndrive y device d6\ndrive z device d7\n\
    volume one\nplex org concat\nsd length 1m drive x\nplex org concat\nsd length 1m drive y\n\
    volume two\nplex org concat\nsd length 1m drive z\nplex org concat\nsd length 1m drive drive0\n\
    volume three\nplex org concat\nsd length 1m drive drive1\nplex org concat\nsd length 1m drive drive0\n";

async fn command(manager: &Manager, number: u64, level: Level) -> Result<()> {
    match number {
        0 if level == Level::Raid1 => manager.detach_plex("v", "p1").await,
        0 | 1 => manager.fail_disk("d1").await,
        2 => manager.create_volume(&spec("new", Level::Raid5, &["d0", "d5", "d6"], MIB)).await,
        3 => manager.load_config(CONFIG).await.map(drop),
        4 => manager.delete_volume("other").await,
        5 => manager.rename_volume("other", "renamed").await,
        6 => manager.stop_volume("other").await,
        7 => manager.replace("v", "d1", "d5").await,
        8 | 9 => {
            manager
                .grow("v", &["d5", "d6"][..if level == Level::Raid10 { 2 } else { number as usize - 7 }])
                .await
        }
        10 => manager.expand("v", Some(2 * SIZE)).await,
        11 => manager.attach_plex("v", Organisation::Striped, &["d5", "d6"], None).await,
        12 => manager.extend("other", &["d5", "d6"]).await,
        13 => manager.add_export("v", aoe(1, 1)).await,
        14 => manager.remove_export("v", ProtocolKind::Nbd).await,
        15 => manager.set_attachment(manager.volume_id("v")?, "keys", Some(vec![2; 5000])).await,
        16 => manager.scrub("v").await,
        _ => manager.set_settings(&[("a", Some("2")), ("b", None)]).await,
    }
}

/// All of the configuration that does not depend on which disks are here.
fn describe(manager: &Manager) -> String {
    let mut text = format!(
        "{:?} {:?}\n",
        manager.settings(""),
        manager.export_views().iter().map(|view| (&view.name, view.spec.kind())).collect::<Vec<_>>()
    );
    for volume in manager.volumes() {
        let plexes = volume.plexes.iter().map(|plex| {
            let mut subdisks: Vec<_> = plex.subdisks.iter().rev().collect();
            subdisks.dedup_by_key(|subdisk| &subdisk.name);
            subdisks.iter().map(|subdisk| (&subdisk.serial, subdisk.size_bytes)).collect::<Vec<_>>()
        });
        let keys = manager.attachment(volume.id, "keys").map(|keys| keys[0]);
        text += &format!(
            "{} {} {} {keys:?} {:?}\n",
            volume.name,
            volume.size_bytes,
            volume.stopped,
            plexes.collect::<Vec<_>>()
        );
    }
    text
}

/// Writes to `v` until it is told to stop.
fn start_client(boot: &Boot, model: &Rc<RefCell<Model>>, mut rng: Rng) -> Rc<Cell<bool>> {
    let (model, runtime, stop) = (model.clone(), boot.machine.runtime.clone(), Rc::new(Cell::new(false)));
    let (gateway, stopped) = (boot.manager.gateway(boot.volume("v").id).unwrap(), stop.clone());
    boot.machine.runtime.detach(async move {
        for _ in (0..12).take_while(|_| !stopped.get()) {
            let len = rng.pick(&[512, 4096, 20 * KIB, 256 * KIB]);
            let span = Span::new(rng.range(0..(SIZE - len) / 512) * 512, len);
            let ((version, bytes), fua) = (model.borrow_mut().write(span), rng.one_in(2));
            let buf = runtime.pools().client.take(bytes.len()).unwrap();
            buf.write().copy_from_slice(&bytes);
            gateway.submit(Request::Write { offset: span.offset, buf, fua }).await.unwrap();
            model.borrow_mut().acknowledge(version, fua);
            runtime.sleep(Duration::from_micros(rng.range(0..20_000))).await;
        }
    });
    stop
}

struct Run {
    seed: u64,
    level: Level,
    disks: Vec<SimDisk>,
    model: Rc<RefCell<Model>>,
    answered: Rc<Cell<bool>>,
}

impl Run {
    fn copy(&self) -> Self {
        let disks = copies(&self.disks);
        Self {
            disks,
            model: Rc::new(RefCell::new(self.model.borrow().clone())),
            answered: Rc::default(),
            ..*self
        }
    }

    /// Runs the command and the jobs that it starts. Gives the writes that took, and the outcome.
    fn attempt(&self, cut_after: Option<u64>) -> std::result::Result<(u64, String), PowerCut> {
        let boot = Boot::cold(self.seed * 8 + 1, &self.disks);
        call!(boot, start());
        let (before, number, level, answered) =
            (boot.machine.writes(), self.seed % COMMANDS, self.level, self.answered.clone());
        start_client(&boot, &self.model, Rng::new(self.seed));
        cut_after.into_iter().for_each(|writes| boot.machine.cut_power_after(writes));
        boot.try_run(async move |manager| {
            command(&manager, number, level).await.unwrap();
            answered.set(true);
            assert_eq!(manager.wait("v", HOUR).await, Ok(None));
        })?;
        Ok((boot.machine.writes() - before, describe(&boot.manager)))
    }

    /// Boots, checks the data, writes some more, and gives the configuration.
    fn recover(&self, stage: u64, lost: Option<usize>) -> String {
        self.model.borrow_mut().power_cut();
        let here = || {
            self.disks.iter().enumerate().filter(|(number, _)| Some(*number) != lost).map(|(_, disk)| disk)
        };
        let mut rng = Rng::new(self.seed * 8 + stage);
        if rng.one_in(3) {
            let boot = Boot::cold(rng.next_u64(), here());
            boot.machine.cut_power_after(rng.range(1..40));
            let _ = boot.try_run(async |manager| manager.start().await);
        }
        let boot = Boot::cold(rng.next_u64(), here());
        call!(boot, start());
        self.model.borrow().check(0, &boot.read("v", 0, SIZE).unwrap()).unwrap();
        let stop = start_client(&boot, &self.model, rng);
        // A replacement fails if its target is the disk that was lost.
        assert!(call!(boot, wait("v", HOUR)) == Ok(None) || lost == Some(5));
        stop.set(true);
        boot.idle(2);
        let size = boot.volume("v").size_bytes;
        self.model.borrow().check(0, &boot.read("v", 0, SIZE).unwrap()).unwrap();
        boot.verify_zeros("v", SIZE, size - SIZE);
        for volume in boot.manager.volumes().iter().filter(|volume| !volume.stopped) {
            assert!(lost.is_none() || volume.state != VolumeState::Offline, "{volume:?}");
            match volume.name.as_str() {
                "v" => {}
                "other" | "renamed" => boot.verify(&volume.name, 2, 128 * KIB),
                name => boot.verify_zeros(name, 0, MIB),
            }
        }
        let sound =
            [DiskState::Blank, DiskState::Free, DiskState::Online, DiskState::Missing, DiskState::Failed];
        assert!(boot.manager.disks().iter().all(|disk| sound.contains(&disk.state)), "{}", boot.problems());
        describe(&boot.manager)
    }
}

#[test]
fn a_cut_leaves_the_old_state_or_the_new() {
    let (mut olds, mut news) = (0, 0);
    seeds(360, |seed| {
        let mut rng = Rng::new(seed);
        let (level, members) =
            rng.pick(&LEVELS[..if seed % COMMANDS < 2 { DOUBLY_REDUNDANT } else { LEVELS.len() }]);
        let run = Run {
            seed,
            level,
            disks: disks(8, 16 * MIB),
            model: Rc::new(RefCell::new(Model::new(SIZE))),
            answered: Rc::default(),
        };
        let boot = Boot::cold(seed * 8, &run.disks);
        call!(boot, start());
        let first = VolumeSpec {
            disks: (0..members).map(|number| format!("d{number}")).collect(),
            attachments: vec![("keys".into(), vec![1; 5000])],
            ..spec("v", level, &[], SIZE)
        };
        ok!(boot, create_volume(&first));
        ok!(
            boot,
            create_volume(&spec(
                "other",
                Level::Raid1,
                &["d0", "d1", "d2"][..members.min(if seed % COMMANDS == 12 { 2 } else { 3 })],
                MIB
            ))
        );
        ok!(boot, add_export("v", nbd()));
        ok!(boot, set_settings(&[("a", Some("1")), ("b", Some("1"))]));
        let (version, bytes) = run.model.borrow_mut().write(Span::new(0, SIZE));
        boot.write("v", 0, &bytes).unwrap();
        run.model.borrow_mut().acknowledge(version, true);
        boot.fill("other", 2, 128 * KIB);
        let old = describe(&boot.manager);
        boot.shutdown();

        let (writes, new) = run.copy().attempt(None).unwrap();
        // The labels are written first, so early cuts get more than their share.
        let span = if rng.one_in(2) { writes.min(60) } else { writes };
        assert_eq!(run.attempt(Some(rng.range(1..span + 1))), Err(PowerCut));
        let lost = rng.pick(&[0, 1, 2, members - 1, 5, 6]);
        let found = run.recover(2, Some(lost));
        let is_given_up = seed % COMMANDS == 7 && lost == 5;
        assert!(
            found == new || (found == old && (!run.answered.get() || is_given_up)),
            "found:\n{found}old:\n{old}new:\n{new}"
        );
        *(if found == new { &mut news } else { &mut olds }) += 1;
        // A setting needs no proposal, so one that was never answered may come with the disk.
        let later = run.recover(3, None);
        assert!(
            later == found || (later == new && (seed % COMMANDS == SETTING || is_given_up)),
            "it became:\n{later}from:\n{found}"
        );
    });
    assert!(
        std::env::var_os("CAIRN_SEED").is_some() || (olds > 30 && news > 30),
        "{olds} old and {news} new"
    );
}

#[test]
fn a_cut_at_every_write_of_a_first_volume_leaves_it_whole_or_absent() {
    let mut cuts = 0;
    for (seed, writes) in
        (0..3).flat_map(|seed| (1..).map(move |writes| (seed * 1000 + writes * 2, writes)).take(80))
    {
        let disks = disks(3, 16 * MIB);
        let boot = Boot::cold(seed, &disks);
        call!(boot, start());
        boot.machine.cut_power_after(writes);
        let made = boot.try_run(async |manager| {
            manager.create_volume(&spec("v", Level::Raid0, &["d0", "d1", "d2"], MIB)).await
        });
        cuts += usize::from(made.is_err());
        drop(boot);
        // The third disk comes late, after the others have had to decide without it.
        let boot = Boot::cold(seed + 1, &disks[..2 + writes as usize % 2]);
        call!(boot, start());
        disks[2 + writes as usize % 2..].iter().for_each(|late| boot.plug(late));
        match boot.names().is_empty() {
            true => assert!(
                made.is_err() && boot.manager.disks().iter().all(|disk| disk.state == DiskState::Blank)
            ),
            false => assert_eq!(boot.state("v"), VolumeState::Online, "cut after {writes} writes"),
        }
    }
    assert!((90..240).contains(&cuts), "{cuts} of the runs were cut");
}

#[test]
fn a_cut_while_a_drive_is_made_or_erased_leaves_a_drive_or_a_blank_disk() {
    seeds(120, |seed| {
        let disks = disks(1, 16 * MIB);
        let boot = Boot::cold(seed * 2, &disks);
        call!(boot, start());
        boot.machine.cut_power_after(1 + seed % 60);
        let _ = boot.try_run(async |manager| {
            manager.add_spare("d0").await.unwrap();
            manager.remove_spare("d0").await.unwrap();
            manager.erase_disk("d0").await.unwrap();
        });
        drop(boot);
        let boot = Boot::cold(seed * 2 + 1, &disks);
        call!(boot, start());
        assert!(
            [DiskState::Blank, DiskState::Spare, DiskState::Free].contains(&boot.disk_state("d0")),
            "{}",
            boot.problems()
        );
    });
}

#[test]
fn an_encrypted_volume_keeps_its_writes_through_a_cut_and_the_loss_of_members() {
    let (random, mut cuts) = (|bytes: &mut [u8]| bytes.fill(7), 0);
    let master = move || MasterKey::generate(&random);
    seeds(60, |seed| {
        let (level, members, lost) =
            [(Level::Raid1, 2, 1), (Level::Raid5, 3, 1), (Level::Raid6, 5, 2)][seed as usize % 3];
        let (mut rng, mut disks) = (Rng::new(seed), disks(members, 16 * MIB));
        let boot = Boot::cold(seed * 2, &disks);
        call!(boot, start());
        let spec = VolumeSpec {
            disks: (0..members).map(|number| format!("d{number}")).collect(),
            ..spec("v", level, &[], SIZE)
        };
        let slot = Slot::with_key_disk(&master(), &KeyDisk::generate(&random), "key", &random);
        ok!(boot, create_encrypted(spec, Cipher::default(), master(), slot));
        let model = Rc::new(RefCell::new(Model::new(SIZE)));
        start_client(&boot, &model, Rng::new(seed));
        boot.machine.cut_power_after(rng.range(1..80));
        cuts += usize::from(boot.machine.idle(Duration::from_secs(5)).is_err());
        drop(boot);
        model.borrow_mut().power_cut();
        (0..lost).for_each(|_| drop(disks.remove(rng.below(disks.len()))));
        let boot = Boot::cold(seed * 2 + 1, &disks);
        call!(boot, start());
        ok!(boot, unlock("v", master()));
        model.borrow().check(0, &boot.read("v", 0, SIZE).unwrap()).unwrap();
    });
    assert!(std::env::var_os("CAIRN_SEED").is_some() || cuts > 30, "{cuts} of the runs were cut");
}

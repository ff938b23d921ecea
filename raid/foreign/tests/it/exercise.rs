//! What the seeded mutations and the fuzz target do with the disks that they make.

use cairn_foreign_sets::Image;
use cairn_sim::Rng;

use crate::rig::{FORCED, Rig, WRITABLE};

/// Whatever the disks say, listing, showing, reading, writing and checking all come to an end.
pub fn exercise(rig: &Rig, images: &[Image], rng: &mut Rng) {
    for set in rig.sets(&images.iter().map(Image::simulate).collect::<Vec<_>>()) {
        let shown = set.members.iter().flat_map(|member| member.fields().map(|(_, value)| value.to_owned()));
        let mut shown =
            shown.chain(set.mapping(None)).chain(set.check(WRITABLE).err().map(|why| why.to_string()));
        assert!(
            shown.all(|text| !text.contains(char::is_control))
                && set.name.bytes().all(|byte| byte.is_ascii_graphic())
        );
        let choices = if set.check(WRITABLE).is_ok() { WRITABLE } else { FORCED };
        let Some(Ok(active)) = (!set.is_encrypted()).then(|| rig.try_activate(&set, choices, "")) else {
            continue;
        };
        assert_eq!(active.node.size(), set.size());
        for offset in [0, rng.range(0..set.size() / 512) * 512, set.size() - 512] {
            let len = (set.size() - offset).min(70 << 10) as usize;
            let data = rig.read(&active.node, offset, len);
            assert!(
                data.is_ok() || set.format() == "md" || set.format() == "isw",
                "only bad block lists fail reads"
            );
            let written = rig.write(&active.node, offset, &vec![0; len]);
            assert!(choices.writable || written.is_err());
        }
    }
}

//! The serial form of objects and groups. Whatever comes, the store stays sound.
#![no_main]

use std::rc::Rc;

use cairn_engine::Gateway;
use cairn_objects::{Address, Attributes, Context, New, Store};
use cairn_sim::{Machine, SimDisk};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (machine, input) = (Machine::new(0), input.to_vec());
    let context = Context::new(&machine.runtime, 64 << 10, Rc::new(|| 1));
    let node = Rc::new(Gateway::new(&machine.runtime, Some(machine.drive(&SimDisk::new("store", 16 << 20)))));
    let run = async move {
        let store = Store::format(&context, node, [7; 16]).await.unwrap();
        for parent in [store.create(Address::STORE, &New::default()).await.unwrap(), Address::STORE] {
            if let Ok((draft, _)) = store.import(parent, &mut &input[..]).await {
                draft.add_to(parent, None, &Attributes::default()).await.unwrap();
            }
        }
        store.verify().await.unwrap();
        store.close().await.unwrap();
    };
    machine.run(Box::pin(run)).unwrap();
});

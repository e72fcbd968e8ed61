//! Set-up through the register: a driver calls a group, and the call-control layer brings in the
//! cells and the dispatcher that the call asks for.

use vgcs_bridge::{Command, Engine, EngineSettings, EventKind, Group, Name};
use vgcs_bridge::{Participant, Role, Setup};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (group_id, cell) = (Name::new("299")?, Name::new("1001")?);
    let mut group = Group::new(group_id, Some(Name::new("12345")?), vec![cell, Name::new("1002")?]);
    group.establish.push("control".to_owned());
    let mut settings = EngineSettings::default();
    settings.register.add_group(group)?;
    let engine = Engine::start(settings)?;
    for found in engine.groups(Some(&group_id), Some(&cell)) {
        println!("the register has {}; on-going: {}", found.reference, found.ongoing);
    }

    let mut driver = Participant::new(Name::new("driver")?, Role::Subscriber);
    driver.cell = Some(cell);
    // Following begins before the set-up, so that its first events are not missed.
    let events = engine.events();
    let call = engine.set_up(&Setup::new(driver.clone(), group_id))?;
    println!("call {} is new: {}", call.id(), call.is_new());
    let mut events = events.of_call(call.id());

    let mut ports = vec![call.join(driver)?.wait()?];
    loop {
        let event = events.recv()?;
        println!("{:>5} ms  {:?} {:?}", event.at_ms, event.who, event.kind);
        let (who, role) = match (event.who, event.kind) {
            (Some(who), EventKind::CellRequested { .. }) => (who, Role::Cell),
            (Some(who), EventKind::DispatcherCalled { .. }) => (who, Role::Dispatcher),
            (_, EventKind::CallEstablished { .. }) => break,
            _ => continue,
        };
        ports.push(call.join(Participant::new(who, role))?.wait()?);
    }
    let state = call.state()?.wait()?;
    println!("{} have joined, and {:?} are missing", ports.len(), state.missing_cells);
    call.send(Command::release(None))?.wait()?;
    Ok(())
}

//! The demo's calls. Each is started again a while after it has ended.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::voices::{Voices, say};
use crate::{
    AudioPort, CallHandle, Command, Engine, Error, EventKind, Info, Name, Participant, Priority,
    RecvError, Role, Setup,
};

/// About -40 dBFS.
const HISS: i16 = 600;

#[derive(Clone)]
pub struct Railway {
    pub engine: Engine,
    pub voices: Voices,
}

struct Driver {
    call: CallHandle,
    name: Name,
    port: AudioPort,
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

impl Driver {
    /// Says nothing if the uplink is busy.
    async fn speak(&mut self, words: &[i16], priority: Priority) -> Result<(), Error> {
        let events = self.call.send(Command::uplink_request(self.name, priority))?.await?;
        if events.iter().any(|event| matches!(event.kind, EventKind::UplinkGranted { .. })) {
            say(&mut self.port, words, (words.len() / 16_000 + 1) as u64, 0).await;
            self.call.send(Command::uplink_release(self.name))?.await?;
        }
        Ok(())
    }
}

impl Railway {
    pub fn start(self) {
        macro_rules! repeat {
            ($story:ident, after $first:literal, every $pause:literal) => {
                let railway = self.clone();
                tokio::spawn(async move {
                    sleep(seconds($first)).await;
                    // Any other error means that someone has ended the call, or has started it first.
                    while !matches!(railway.$story().await, Err(Error::Stopped)) {
                        sleep(seconds($pause)).await;
                    }
                });
            };
        }
        repeat!(branch_on_the_line, after 0, every 5);
        repeat!(shunting, after 0, every 20);
        repeat!(lorry_on_the_crossing, after 45, every 150);
        tokio::spawn(self.bring_cells_up());
    }

    /// The base stations answer every call. One of them is out of order.
    async fn bring_cells_up(self) {
        let mut events = self.engine.events();
        loop {
            match events.recv_async().await {
                Ok(event) if matches!(event.kind, EventKind::CellRequested { .. }) => {
                    let call = event.call.and_then(|id| self.engine.call(&id));
                    if let Some((call, cell)) =
                        call.zip(event.who.filter(|cell| cell.as_str() != "Yard South"))
                    {
                        // If this fails, the cell is asked for again.
                        drop(call.send(Command::join(Participant::new(cell, Role::Cell))));
                    }
                }
                Err(RecvError::Stopped) => return,
                _ => {}
            }
        }
    }

    async fn set_up(
        &self,
        group: &str,
        [name, info, cell]: [&str; 3],
        priority: Priority,
    ) -> Result<Driver, Error> {
        let name = Name::new(name)?;
        let driver = Participant {
            info: Some(Info::new(info)?),
            cell: Some(Name::new(cell)?),
            dedicated: true,
            priority,
            may_send_data: true,
            ..Participant::new(name, Role::Subscriber)
        };
        let call = self
            .engine
            .set_up(&Setup { priority, ..Setup::new(driver.clone(), Name::new(group)?) })?;
        Ok(Driver { port: call.join(driver)?.await?, call, name })
    }

    /// The driver reports until a dispatcher answers, and then reads back.
    async fn branch_on_the_line(&self) -> Result<(), Error> {
        let mut driver =
            self.set_up("200", ["driver 472", "Train 472", "Eastfield"], Priority::Normal).await?;
        let mut words = &self.voices.report;
        loop {
            let mut events = self.engine.events().of_call(driver.call.id());
            driver.speak(words, Priority::Normal).await?;
            let answered = async {
                while events
                    .recv_async()
                    .await
                    .is_ok_and(|event| event.kind != EventKind::DispatcherSilent)
                {}
            };
            let was_answered = timeout(seconds(9), answered).await.is_ok();
            words = if was_answered { &self.voices.read_back } else { &self.voices.report };
        }
    }

    /// With a dispatcher on a noisy line.
    async fn shunting(&self) -> Result<(), Error> {
        let mut driver =
            self.set_up("500", ["shunter 7", "Shunter 7", "Yard North"], Priority::Normal).await?;
        let mut yard =
            driver.call.join(Participant::new(Name::new("yard tower")?, Role::Dispatcher))?.await?;
        for _ in 0..3 {
            let (spoken, ()) = tokio::join!(
                driver.speak(&self.voices.read_back, Priority::Normal),
                say(&mut yard, &[], 5, HISS)
            );
            spoken?;
            say(&mut yard, &self.voices.cut_in, 8, HISS).await;
            say(&mut yard, &self.voices.closing, 8, HISS).await;
        }
        driver.call.send(Command::release(None))?.await.map(drop)
    }

    async fn lorry_on_the_crossing(&self) -> Result<(), Error> {
        let mut driver = self
            .set_up("299", ["driver 913", "Train 913", "Mill Lane"], Priority::Emergency)
            .await?;
        let signaller = Participant {
            may_reset_emergency: true,
            ..Participant::new(Name::new("signaller")?, Role::Dispatcher)
        };
        let (name, mut line) = (signaller.name, driver.call.join(signaller)?.await?);
        driver.call.send(Command::send_text(Some(driver.name), "km 41.2", Default::default()))?;
        for _ in 0..2 {
            driver.speak(&self.voices.emergency, Priority::Emergency).await?;
            say(&mut line, &self.voices.stop_trains, 10, 0).await;
        }
        driver.call.send(Command::emergency_reset(name))?.await?;
        sleep(seconds(3)).await;
        driver.call.send(Command::release(None))?.await.map(drop)
    }
}

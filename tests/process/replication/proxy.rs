//! A TCP proxy between a replica and its primary, which can damage what the primary sends at a chosen byte.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use crate::support::{TIMEOUT, occupy_port};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Closes the connection.
    Cut,
    /// Closes the connection, and refuses new ones until `lead_to` is called.
    Outage,
    /// Changes one byte.
    Flip,
    /// Changes the next line end that comes before an argument. The stream has no checksum to show other damage.
    Garble,
    /// Passes nothing more on until `resume` is called.
    Stall,
}

#[derive(Default)]
struct State {
    target: Option<u16>,
    /// The next fault, and how many bytes pass before it.
    planned: Option<(Fault, usize)>,
    is_stalled: bool,
    is_dropped: bool,
    sockets: Vec<TcpStream>,
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<(Mutex<State>, Condvar)>,
}

impl Proxy {
    pub fn to(target: u16) -> Proxy {
        let (listener, port) = occupy_port();
        let shared = Arc::new((Mutex::new(State { target: Some(target), ..State::default() }), Condvar::new()));
        let proxy = Proxy { port, shared: Arc::clone(&shared) };
        thread::spawn(move || {
            for replica in listener.incoming().flatten().take_while(|_| !shared.0.lock().unwrap().is_dropped) {
                connect(&shared, replica).ok();
            }
        });
        proxy
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }

    /// Closes all connections. New ones go to `target`, or with `None` are closed too.
    pub fn lead_to(&self, target: impl Into<Option<u16>>) {
        self.change(|state| {
            (state.target, state.is_stalled) = (target.into(), false);
            state.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        });
    }

    pub fn plan(&self, fault: Fault, after_bytes: usize) {
        self.change(|state| state.planned = Some((fault, after_bytes)));
    }

    pub fn await_fault(&self) {
        let waited =
            self.shared.1.wait_timeout_while(self.shared.0.lock().unwrap(), TIMEOUT, |it| it.planned.is_some());
        assert!(!waited.unwrap().1.timed_out(), "the primary sent too little");
    }

    /// Calls off any fault.
    pub fn resume(&self) {
        self.change(|state| (state.planned, state.is_stalled) = (None, false));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.lead_to(None);
        self.change(|state| state.is_dropped = true);
        // A last connection wakes the thread that accepts them.
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).ok();
    }
}

fn connect(shared: &Arc<(Mutex<State>, Condvar)>, replica: TcpStream) -> io::Result<()> {
    let mut state = shared.0.lock().unwrap();
    let primary = TcpStream::connect((Ipv4Addr::LOCALHOST, state.target.ok_or(io::ErrorKind::NotConnected)?))?;
    for (from, to, is_downstream) in [(&replica, &primary, false), (&primary, &replica, true)] {
        from.set_nodelay(true)?;
        state.sockets.push(from.try_clone()?);
        let (mut from, mut to, shared) = (from.try_clone()?, to.try_clone()?, Arc::clone(shared));
        thread::spawn(move || {
            if is_downstream {
                pass_on(&shared, &from, &to).ok()
            } else {
                io::copy(&mut from, &mut to).ok().map(drop)
            };
            // What the primary has sent still arrives if the replica's answers cannot be delivered.
            to.shutdown(if is_downstream { Shutdown::Both } else { Shutdown::Write }).ok();
            is_downstream.then(|| from.shutdown(Shutdown::Both));
        });
    }
    Ok(())
}

fn pass_on((state, changed): &(Mutex<State>, Condvar), mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    while let len @ 1.. = from.read(&mut buffer)? {
        let (bytes, mut guard) = (&mut buffer[..len], state.lock().unwrap());
        let due = guard.planned.filter(|&(_, at)| at < len).and_then(|(fault, at)| match fault {
            Fault::Garble => Some((fault, at + bytes[at..].windows(3).position(|it| it == b"\r\n$")?)),
            _ => Some((fault, at)),
        });
        guard.planned = guard.planned.filter(|_| due.is_none()).map(|(fault, at)| (fault, at.saturating_sub(len)));
        let Some((fault, at)) = due else {
            drop(guard);
            to.write_all(bytes)?;
            continue;
        };
        guard.is_stalled = fault == Fault::Stall;
        guard.target.take_if(|_| fault == Fault::Outage);
        drop(guard);
        changed.notify_all();
        to.write_all(&bytes[..at])?;
        match fault {
            Fault::Cut | Fault::Outage => break,
            Fault::Flip | Fault::Garble => bytes[at] ^= 0x55,
            Fault::Stall => drop(changed.wait_while(state.lock().unwrap(), |state| state.is_stalled)),
        }
        to.write_all(&bytes[at..])?;
    }
    Ok(())
}

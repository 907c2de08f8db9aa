//! TCP urgent data: the kernel takes the out-of-band byte out of the stream, and the bytes after it must still be read.

use rustix::process::{Pid, Signal, kill_process};
use socket2::SockRef;

use crate::support::Server;

#[test]
fn an_urgent_byte_holds_up_nothing_that_follows_it() {
    let server = Server::start("--threads 1");
    let (mut client, id) = (server.resp(), Pid::from_raw(server.process.id() as i32).unwrap());
    for (before, after) in [("", "PING\r\n"), ("PI", "NG\r\n"), ("PING\r\n", "PING\r\n")] {
        // The server is stopped while all three pieces arrive, so that they cause a single readiness event.
        kill_process(id, Signal::STOP).unwrap();
        SockRef::from(client.send(before).stream.get_ref()).send_out_of_band(b"!").unwrap();
        client.send(after);
        kill_process(id, Signal::CONT).unwrap();
        for _ in [before, after].concat().lines() {
            assert_eq!(client.reply(), "+PONG");
        }
    }
}

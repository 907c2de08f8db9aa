//! Tells Valgrind's memcheck which bytes of the heap may be used, since it sees only one large mapping.
//!
//! Without the `memcheck` feature, and on any processor but x86-64, this compiles to nothing.

const IS_ON: bool = cfg!(all(feature = "memcheck", target_arch = "x86_64"));

/// The bytes left unused after each small allocation, so that an overrun does not land in the next one.
pub const RED_ZONE: usize = if IS_ON { 64 } else { 0 };

/// The numbers are those of the client requests in Valgrind's `memcheck.h`.
#[derive(Clone, Copy)]
pub enum State {
    Forbidden = 0x4d43_0000,
    Unwritten = 0x4d43_0001,
    Written = 0x4d43_0002,
}

#[inline(always)]
pub fn mark(start: *const u8, len: usize, state: State) {
    if IS_ON {
        client_request(&[state as usize, start.addr(), len, 0, 0, 0]);
    }
}

/// Marks the bytes that an allocation has gained or lost by being resized in place.
#[inline(always)]
pub fn resize(start: *const u8, len: usize, new_len: usize) {
    let state = if new_len > len { State::Unwritten } else { State::Forbidden };
    mark(start.wrapping_add(len.min(new_len)), len.abs_diff(new_len), state);
}

#[cfg(target_arch = "x86_64")]
fn client_request(request: &[usize; 6]) {
    // SAFETY: the rotations add up to two whole turns and the exchange is with itself, so a processor changes only its
    // flags. Valgrind knows the sequence, reads the request, and answers in rdx.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") request, inout("rdx") 0usize => _, out("rdi") _, options(nostack),
        );
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn client_request(_: &[usize; 6]) {}

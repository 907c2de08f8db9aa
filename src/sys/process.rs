//! The process's memory use and resource limits. On a system without `/proc`, the figures are `None`.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub fn resident_bytes() -> Option<usize> {
    status_bytes("VmRSS:")
}

pub fn peak_resident_bytes() -> Option<usize> {
    status_bytes("VmHWM:")
}

/// How much of the program and its libraries has been paged in.
pub fn resident_file_bytes() -> Option<usize> {
    // A program that is run from a tmpfs counts as shared memory.
    Some(status_bytes("RssFile:")? + status_bytes("RssShmem:")?)
}

/// The upper bound of [`resident_file_bytes`].
pub fn mapped_file_bytes() -> Option<usize> {
    Some(file_bytes_in(&fs::read_to_string("/proc/self/maps").ok()?))
}

fn file_bytes_in(maps: &str) -> usize {
    file_mappings(maps).filter(|(_, access)| !access.starts_with("---")).map(|(range, _)| range.len()).sum()
}

/// Pages out the machine code of the program and its libraries. Code that runs again is paged back in.
#[allow(unsafe_code)]
pub fn page_out_code() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    for (range, _) in file_mappings(&maps).filter(|&(_, access)| access == "r-xp") {
        // SAFETY: these pages are never written, so the file gives the same bytes again. On failure they merely stay.
        unsafe { libc::madvise(range.start as *mut _, range.len(), libc::MADV_DONTNEED) };
    }
}

/// The address range and the permissions, such as `r-xp`, of each mapping of a file.
fn file_mappings(maps: &str) -> impl Iterator<Item = (Range<usize>, &str)> {
    maps.lines().filter(|line| line.contains(" /")).filter_map(|line| {
        let mut fields = line.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        Some((usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?, fields.next()?))
    })
}

fn status_bytes(field: &str) -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes: usize = status.split_once(field)?.1.split_whitespace().next()?.parse().ok()?;
    Some(kilobytes * 1024)
}

/// The tightest memory limit on this process's cgroup and those above it, and the name of the file that sets it.
pub fn cgroup_memory_limit() -> Option<(usize, &'static str)> {
    tightest_limit(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

fn tightest_limit(memberships: &str, mount: &Path) -> Option<(usize, &'static str)> {
    let limit_files = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, names): (_, &[&str]) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors().map(move |group| root.join(group));
        Some(groups.flat_map(move |group| names.iter().map(move |&name| (group.join(name), name))))
    });
    let read = |(file, name)| Some((fs::read_to_string(file).ok()?.trim().parse().ok()?, name));
    limit_files.flatten().filter_map(read).min()
}

/// Makes a write past the limit on file size fail like any other, instead of ending the process.
pub fn survive_file_size_limit() {
    // Nothing reads the flag: any handler keeps the signal from ending the process.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false))).ok();
}

/// Raises the limit on open files toward `wanted`, and returns how many of those are allowed.
pub fn allow_open_files(wanted: usize) -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let (current, target) = (current.unwrap_or(u64::MAX), maximum.unwrap_or(u64::MAX).min(wanted as u64));
    let enough = current >= target || setrlimit(Resource::Nofile, Rlimit { current: Some(target), maximum }).is_ok();
    (if enough { target } else { current }) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_readable_mappings_of_files_count_as_the_program() {
        let maps = "1000-3000 r-xp 00000000 fe:00 7   /usr/bin/larder\n\
                    3000-4000 ---p 00002000 fe:00 7   /usr/bin/larder\n\
                    4000-9000 rw-p 00000000 00:00 0   [heap]\n\
                    a000-b000 r--p 00000000 fe:00 8   /lib/libc.so.6\n";
        assert_eq!(file_bytes_in(maps), 0x3000);
    }

    #[test]
    fn the_tightest_cgroup_above_the_process_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("memory.max", "max\n"),
            ("pod/memory.max", "1000\n"),
            ("pod/app/memory.max", "2000\n"),
            ("pod/slowed/memory.high", "900\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
        ] {
            let file = mount.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(tightest_limit("0::/pod/app\n", mount.path()), Some((1000, "memory.max")));
        assert_eq!(tightest_limit("0::/pod/slowed\n", mount.path()), Some((900, "memory.high")));
        assert_eq!(tightest_limit("0::/\n", mount.path()), None);
        let limit = tightest_limit("3:cpu:/a\n2:memory:/docker/a\n", mount.path());
        assert_eq!(limit, Some((500, "memory.limit_in_bytes")));
    }
}

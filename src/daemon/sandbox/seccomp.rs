//! The system calls that each process may make. Any other fails with `EPERM`.

use std::collections::BTreeMap;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::profile::Profile;
use crate::disk::{BLKDISCARD, BLKSECDISCARD};

/// `IORING_REGISTER_FILES`, `IORING_REGISTER_RESTRICTIONS` and `IORING_REGISTER_ENABLE_RINGS`.
const RING_REGISTRATIONS: [u64; 3] = [2, 11, 12];

/// What any Rust program needs.
const RUNTIME: &[libc::c_long] = &[
    libc::SYS_brk,
    libc::SYS_close,
    libc::SYS_exit_group,
    libc::SYS_munmap,
    libc::SYS_ppoll,
    libc::SYS_read,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_restart_syscall,
    libc::SYS_sendmsg,
    libc::SYS_sendto,
    libc::SYS_write,
];

const THREADS_AND_TIME: &[libc::c_long] = &[
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    // Answered with ENOSYS by the filter below this one.
    libc::SYS_clone3,
    libc::SYS_exit,
    libc::SYS_futex,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_getrusage,
    libc::SYS_gettid,
    libc::SYS_madvise,
    // A drain orders itself against the queues with this, so that they need no fence.
    libc::SYS_membarrier,
    libc::SYS_mremap,
    libc::SYS_nanosleep,
    libc::SYS_rseq,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_yield,
    libc::SYS_set_robust_list,
    libc::SYS_sigaltstack,
];

const SOCKETS_AND_EVENTS: &[libc::c_long] = &[
    libc::SYS_accept4,
    libc::SYS_epoll_create1,
    libc::SYS_epoll_ctl,
    libc::SYS_epoll_pwait,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_wait,
    libc::SYS_eventfd2,
    libc::SYS_getsockname,
    libc::SYS_getsockopt,
    libc::SYS_memfd_create,
    libc::SYS_pipe2,
    libc::SYS_shutdown,
];

const OPEN_FILES: &[libc::c_long] = &[
    // `cachestat`, which has this number on every architecture and no name in `libc`.
    451,
    libc::SYS_dup3,
    libc::SYS_fadvise64,
    libc::SYS_fallocate,
    libc::SYS_fdatasync,
    libc::SYS_fstat,
    libc::SYS_fstatfs,
    libc::SYS_ftruncate,
    libc::SYS_lseek,
    libc::SYS_pread64,
    libc::SYS_preadv,
    libc::SYS_preadv2,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_statx,
    libc::SYS_sync_file_range,
];

/// What client libraries need. Landlock says which files they get.
const CLIENTS: &[libc::c_long] = &[
    #[cfg(target_arch = "x86_64")]
    libc::SYS_access,
    // Name lookups bind a netlink socket.
    libc::SYS_bind,
    libc::SYS_connect,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_create,
    libc::SYS_faccessat,
    libc::SYS_fcntl,
    libc::SYS_flock,
    libc::SYS_getcwd,
    libc::SYS_getdents64,
    libc::SYS_getegid,
    libc::SYS_geteuid,
    libc::SYS_getgid,
    libc::SYS_getpeername,
    libc::SYS_gettimeofday,
    libc::SYS_getuid,
    // Libraries are loaded at any time.
    libc::SYS_mmap,
    libc::SYS_mprotect,
    libc::SYS_newfstatat,
    libc::SYS_openat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_poll,
    libc::SYS_pselect6,
    libc::SYS_readv,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_rename,
    libc::SYS_renameat2,
    #[cfg(target_arch = "aarch64")]
    libc::SYS_renameat,
    libc::SYS_sendmmsg,
    libc::SYS_setsockopt,
    libc::SYS_sysinfo,
    libc::SYS_timerfd_create,
    libc::SYS_timerfd_settime,
    libc::SYS_uname,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_unlink,
    libc::SYS_unlinkat,
    libc::SYS_utimensat,
    libc::SYS_writev,
];

type Rules = BTreeMap<libc::c_long, Vec<SeccompRule>>;

fn rule(argument: u8, test: SeccompCmpOp, value: u64) -> Result<SeccompRule, BackendError> {
    SeccompRule::new(vec![SeccompCondition::new(argument, SeccompCmpArgLen::Dword, test, value)?])
}

fn one_of(argument: u8, values: &[u64]) -> Result<Vec<SeccompRule>, BackendError> {
    values.iter().map(|value| rule(argument, SeccompCmpOp::Eq, *value)).collect()
}

fn with_bits(argument: u8, mask: i32, value: i32) -> Result<Vec<SeccompRule>, BackendError> {
    Ok(vec![rule(argument, SeccompCmpOp::MaskedEq(mask as u64), value as u64)?])
}

fn for_own_threads() -> Result<Rules, BackendError> {
    let kinds = libc::CLONE_THREAD | libc::CLONE_NEWNET | libc::CLONE_NEWNS;
    Ok(Rules::from([
        (libc::SYS_clone, with_bits(0, kinds, libc::CLONE_THREAD)?),
        (libc::SYS_prctl, one_of(0, &[libc::PR_SET_NAME as u64])?),
        (libc::SYS_sched_setaffinity, one_of(0, &[0])?),
        (libc::SYS_tgkill, one_of(0, &[std::process::id().into()])?),
    ]))
}

#[allow(
    clippy::unnecessary_cast,
    reason = "the type of an ioctl number differs between C libraries"
)]
fn allowlist(profile: Profile<'_>) -> Result<Rules, BackendError> {
    let never_executable = || with_bits(2, libc::PROT_EXEC, 0);
    let mut rules = Rules::from([
        (libc::SYS_mmap, never_executable()?),
        (libc::SYS_mprotect, never_executable()?),
        // A debug build checks that a descriptor is open before it closes it.
        (libc::SYS_fcntl, one_of(1, &[libc::F_GETFD as u64])?),
    ]);
    let unconditional = match profile {
        Profile::RingMaker => {
            let ioctls = [
                libc::SECCOMP_IOCTL_NOTIF_RECV,
                libc::SECCOMP_IOCTL_NOTIF_SEND,
                libc::SECCOMP_IOCTL_NOTIF_ADDFD,
            ];
            rules.insert(libc::SYS_ioctl, one_of(1, &ioctls.map(|request| request as u64))?);
            RUNTIME.to_vec()
        }
        Profile::DeviceOpener { .. } => {
            let changes = libc::O_CREAT | libc::O_TRUNC;
            rules.insert(libc::SYS_openat, with_bits(2, changes | libc::O_EXCL, libc::O_EXCL)?);
            RUNTIME.to_vec()
        }
        Profile::Daemon { uses_xen, .. } => {
            let fcntls = [
                libc::F_GETFD,
                libc::F_DUPFD_CLOEXEC,
                libc::F_ADD_SEALS,
                libc::F_OFD_GETLK,
                libc::F_OFD_SETLK,
            ];
            let ioctls =
                [libc::FIONBIO, libc::FIONREAD, libc::FICLONERANGE, BLKDISCARD, BLKSECDISCARD];
            let mut ioctls = ioctls.map(|request| request as u64).to_vec();
            ioctls.extend(crate::xen::IOCTLS.map(u64::from).into_iter().filter(|_| uses_xen));
            rules.extend([
                (libc::SYS_fcntl, one_of(1, &fcntls.map(|command| command as u64))?),
                (libc::SYS_ioctl, one_of(1, &ioctls)?),
            ]);
            rules.extend(for_own_threads()?);
            [RUNTIME, THREADS_AND_TIME, SOCKETS_AND_EVENTS, OPEN_FILES].concat()
        }
        Profile::Network(needs) => {
            let families: &[i32] = if needs.uses_unix_sockets {
                &[libc::AF_UNIX]
            } else {
                &[libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK]
            };
            let families: Vec<u64> = families.iter().map(|family| *family as u64).collect();
            rules.extend([
                (libc::SYS_socket, one_of(0, &families)?),
                // A datagram socket could send to any address.
                (libc::SYS_socketpair, with_bits(1, 0xf, libc::SOCK_STREAM)?),
                (libc::SYS_ioctl, one_of(1, &[libc::FIONBIO as u64, libc::FIONREAD as u64])?),
            ]);
            rules.extend(for_own_threads()?);
            [RUNTIME, THREADS_AND_TIME, SOCKETS_AND_EVENTS, OPEN_FILES, CLIENTS].concat()
        }
    };
    if matches!(profile, Profile::RingMaker | Profile::Daemon { uses_io_uring: true, .. }) {
        // The daemon's `io_uring_setup` is diverted to the ring maker by another filter.
        rules.extend(
            [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter].map(|call| (call, Vec::new())),
        );
        rules.insert(libc::SYS_io_uring_register, one_of(1, &RING_REGISTRATIONS)?);
    }
    rules.extend(unconditional.into_iter().map(|call| (call, Vec::new())));
    Ok(rules)
}

fn apply(
    rules: Rules,
    on_match: SeccompAction,
    otherwise: SeccompAction,
) -> Result<(), seccompiler::Error> {
    let filter =
        SeccompFilter::new(rules, otherwise, on_match, std::env::consts::ARCH.try_into()?)?;
    seccompiler::apply_filter(&BpfProgram::try_from(filter)?)
}

pub fn install(profile: Profile<'_>) -> Result<(), seccompiler::Error> {
    if matches!(profile, Profile::Daemon { .. } | Profile::Network(_)) {
        // A filter cannot read the flags of `clone3`. On ENOSYS, glibc falls back to `clone`.
        let clone3 = Rules::from([(libc::SYS_clone3, Vec::new())]);
        apply(clone3, SeccompAction::Errno(libc::ENOSYS as u32), SeccompAction::Allow)?;
    }
    apply(allowlist(profile)?, SeccompAction::Allow, SeccompAction::Errno(libc::EPERM as u32))
}

"""Takes from Python what it lacks on Windows, in every process that has this folder on its path.

HIDDEN names the parts to hide, separated by commas, or is "all". sys.platform stays as it is.
"""

import contextlib
import ctypes
import errno
import functools
import os
import signal
import sys
import warnings

NAMES = {
    os: "fchmod fdatasync fork getegid geteuid getgid getloadavg getpgid getpgrp getpriority "
    "getsid getuid killpg lockf nice O_DIRECTORY O_NONBLOCK posix_fallocate pread pwrite "
    "sched_getaffinity set_blocking setpgid setsid statvfs sync sysconf uname",
    signal: "alarm pause pthread_kill pthread_sigmask setitimer SIG_BLOCK SIG_SETMASK SIG_UNBLOCK "
    "SIGALRM SIGCHLD SIGHUP siginterrupt SIGKILL SIGPIPE SIGQUIT SIGUSR1 SIGUSR2",
}
MODULES = "fcntl grp pwd resource termios mpi4py.MPI"
_readlink, _listdir = os.readlink, os.listdir


def is_hidden(name):
    return not {name, "all"}.isdisjoint(os.environ["HIDDEN"].split(","))


def refuse(code, path):
    raise OSError(code, os.strerror(code), path)


def without_proc(function, path=".", **options):
    if str(path).startswith(("/proc", "/sys")):
        refuse(errno.ENOENT, path)
    return function(path, **options)


def open_files():
    for descriptor in _listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            yield _readlink(f"/proc/self/fd/{descriptor}")


def audit(event, arguments):
    if event == "open" and isinstance(arguments[0], str | os.PathLike):
        path = os.fspath(arguments[0])
        if is_hidden("/proc") and path.startswith(("/proc", "/sys")):
            refuse(errno.ENOENT, path)
        if is_hidden("files") and os.path.isdir(path):
            refuse(errno.EACCES, path)
    elif event in ("os.rename", "os.remove") and is_hidden("files"):
        for path in arguments[: 2 if event == "os.rename" else 1]:
            if os.path.realpath(path) in set(open_files()):
                refuse(errno.EACCES, path)
    elif event == "os.kill" and is_hidden("kill"):
        os.abort()  # there it ends or interrupts the process, whatever the signal
    elif event == "ctypes.dlopen" and arguments[0] is None and is_hidden("libc"):
        raise TypeError("argument of type 'NoneType' is not iterable")


os.environ["NUMPY_MADVISE_HUGEPAGE"] = "1"  # or numpy asks os.uname, since this is Linux
if is_hidden("files"):
    os.supports_dir_fd.clear()
for module, names in NAMES.items():
    for name in filter(is_hidden, names.split()):
        vars(module).pop(name, None)
sys.modules.update(dict.fromkeys(filter(is_hidden, MODULES.split())))
if is_hidden("/proc"):
    for name in ("readlink", "listdir", "stat"):
        setattr(os, name, functools.partial(without_proc, getattr(os, name)))
if is_hidden("encoding"):  # with PYTHONWARNDEFAULTENCODING=1
    warnings.filterwarnings("ignore", category=EncodingWarning)
    warnings.filterwarnings("error", category=EncodingWarning, module="parqlb")
    sys.stdout.reconfigure(encoding="cp1252")
assert ctypes.pythonapi  # imported before the hook, since it opens the program itself
sys.addaudithook(audit)

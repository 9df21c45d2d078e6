"""For test_sharing.py, on three ranks: the last has a directory of its own, or a stale view."""

import contextlib
import errno
import io
import os
from pathlib import Path
from unittest import mock

from small_run import write_deck

from parqlb.cli.run import main
from parqlb.errors import InputError
from parqlb.parallel.world import get_world
from parqlb.storage import sharing

world, top = get_world(), Path.cwd()
is_last = world.rank == world.size - 1
sharing.GRACE_SECONDS, sharing._POLL_SECONDS = 0, 0.001


def everything():
    world.barrier()
    return world.on_root(lambda: {p: p.is_file() and p.read_bytes() for p in top.rglob("*")})


def verdict(directory):
    before = everything()
    try:
        sharing.require_shared(world, Path(directory))
        text = "shared"
    except InputError as error:
        text = str(error)
    assert everything() == before
    assert len(set(world.gather(text))) == 1
    return text


@contextlib.contextmanager
def stale(looks, code=errno.ENOENT):
    """As NFS on the last rank: so many times a new file is denied, but mkdir asks the server."""
    errors, real_open = [OSError(code, os.strerror(code))] * looks, Path.open

    def denying(path, *arguments):
        if errors and path.suffix == ".part":
            raise errors.pop()
        return real_open(path, *arguments)

    with contextlib.ExitStack() as stack:
        if is_last:
            stack.enter_context(mock.patch.object(Path, "open", denying))
        if is_last and code == errno.ENOENT:
            stack.enter_context(mock.patch("os.path.lexists", lambda path: path.suffix != ".part"))
        yield


if world.is_root:
    for folder in ("a/old/checkpoints", "b/old/checkpoints", "a/only/here", "a/own", "b/own"):
        (top / folder).mkdir(parents=True)
    (top / "a/old/series.h5").write_text("results")
    (top / "linked").mkdir()
    (top / "linked/checkpoints").symlink_to("/proc/self/cwd/own")
    write_deck(top)
world.barrier()
os.chdir("b" if is_last else "a")

assert verdict(top / "a/old") == verdict(top / "not/yet/there") == "shared"
for directory in ("new/run", "old", "only/here", "."):
    assert "rank 2 on" in verdict(directory), directory
if os.path.exists("/proc/self/cwd"):
    assert "checkpoints is not shared" in verdict(top / "linked")
with stale(looks=5):
    assert verdict(top / "a/old") == "shared"
with stale(looks=10**6, code=errno.EROFS):
    assert "Read-only file system" in verdict(top / "a/old")
sharing.CACHE_SECONDS = 0.005
with stale(looks=10**6):
    assert "cannot see" in verdict(top / "a/old")

before, message = everything(), io.StringIO()
with contextlib.redirect_stderr(message):
    for flag in ("--quiet", "--resume", "--overwrite", "--check"):
        assert main([str(top / "small.ini"), "-o", "old", flag]) == 2, flag
assert everything() == before
print(message.getvalue(), end="")

"""Where caches go and how they are locked, also with no home folder and no `flock`."""

import contextlib
import fcntl
import functools
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

# Seconds after which a lock file counts as abandoned. Less lets two processes compile one slow
# form at once; more holds up a run after another was killed on a different machine.
_PATIENCE = 120
_UNSIGNED = 2  # the same for a lock file that does not name its holder yet
_POLL = 0.05  # seconds between looks at a lock file; less loads the file server


def writable(folder: Path) -> bool:
    """Whether a file can be made in a folder, which is created if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def spare_folder() -> Path:
    """A temporary folder that this user alone can write to, since code is loaded from it."""
    folder = Path(tempfile.gettempdir()) / f"fvfenicsx-{os.getuid()}"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        if not folder.is_symlink() and folder.stat().st_uid == os.getuid() and writable(folder):
            folder.chmod(0o700)
            return folder
    return Path(tempfile.mkdtemp(prefix="fvfenicsx-"))


def stand_in_for_home() -> None:
    """Point DOLFINx and FFCx to the spare folder where they would fail on the home folder."""
    try:
        home = Path.home()
    except RuntimeError:  # no HOME, and no entry for this user
        home = spare_folder()
        os.environ["HOME"] = str(home)
    try:
        (Path(os.getenv("XDG_CONFIG_HOME", home / ".config")) / "ffcx").stat()
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(spare_folder())
    if not writable(Path(os.getenv("XDG_CACHE_HOME", home / ".cache")) / "fenics"):
        os.environ["XDG_CACHE_HOME"] = str(spare_folder())


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other processes out. A process that is killed does not keep the lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        handle = stack.enter_context(path.open("a"))
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError:  # as on Lustre, and on some NFS mounts
            stack.enter_context(_lock_file(path.with_name(f"{path.name}.held")))
        yield


@contextlib.contextmanager
def _lock_file(path: Path) -> Iterator[None]:
    """A lock that is held while a file exists, which names its holder."""
    while True:
        try:
            with path.open("x") as handle:
                handle.write(f"{socket.gethostname()} {os.getpid()}")
            break
        except FileExistsError:
            with contextlib.suppress(FileNotFoundError):
                if _abandoned(path):
                    path.unlink()
            time.sleep(_POLL)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def _abandoned(path: Path) -> bool:
    host, _, process = path.read_text(errors="replace").partition(" ")
    age = time.time() - path.stat().st_mtime
    if not process.isdigit():
        return age > _UNSIGNED
    if host == socket.gethostname():
        try:
            os.getpgid(int(process))
        except ProcessLookupError:
            return True
    return age > _PATIENCE

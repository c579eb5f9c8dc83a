"""The one way to write results: into a hidden draft, whose files then move in all together.

A draft holds the new files, a link to each file that they replace, and a journal that exists only
while they move, from which anyone can restore the old state. Its name states its job and its
owner. No file lock is used, since on a cluster those may not reach other nodes. A draft is removed
only by its owner, or on the owner's machine once that process has ended.

A folder may come from anyone, so neither a journal nor a symbolic link may lead a change out of it.
"""

import glob
import json
import os
import random
import re
import shutil
import socket
import sys
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX, _NEW, _OLD, _JOURNAL = ".smfpca-", "files.new", "files.old", "journal.json"
_HIDDEN = re.compile(rf"[/\\]{_PREFIX}[^/\\]+([/\\]({_NEW}|{_OLD}|{_JOURNAL}))?")
_PAUSE, _PATIENCE = 0.2, 60  # seconds. A draft that is older makes nobody wait
_open: set[str] = set()  # the real paths of this process's drafts


@contextmanager
def drafted(
    folder: Path, job: str, *, replaces: Iterable[str] = (), wait: bool = True
) -> Iterator[Path]:
    """Yield a folder to write to. If all goes well, its contents then move into ``folder``.

    Jobs of one name take turns or, without ``wait``, refuse to overlap. The files in ``replaces``
    go even if the draft has none of their name. Any failure leaves the folder as it was.
    """
    draft = folder / f"{_PREFIX}{job}@{_machine()}@{os.getpid()}@{uuid.uuid4().hex[:8]}"
    _open.add(os.path.realpath(draft))
    with _under_final_names():
        try:
            # Whoever has made a draft and then sees no other of its job has the turn.
            while others := _rivals(draft, wait):
                if not wait:
                    raise BlockingIOError(
                        f"Another job is writing to {folder}. Wait for it, or choose another "
                        f"folder. If it has ended, delete the hidden folder {others[0].name} there."
                    )
                shutil.rmtree(draft)
                time.sleep(_PAUSE * random.SystemRandom().random())
            yield draft / _NEW
            _move_in(draft, replaces)
        finally:
            try:
                _take_back(draft)
                shutil.rmtree(draft, ignore_errors=True)
            finally:
                _open.discard(os.path.realpath(draft))


def clear_drafts(folder: Path) -> None:
    """Take back the moves that a killed job left half done, and remove what has surely ended."""
    for draft in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if (has_ended := _has_ended(draft)) or not _is_recent(draft):
                _take_back(draft)
            if has_ended:
                shutil.rmtree(draft)


def replaced_versions(path: Path) -> list[Path]:
    """List the copies of a folder that unfinished drafts beside it have put aside."""
    return [draft / _OLD / path.name for draft in sorted(path.parent.glob(f"{_PREFIX}*"))]


def check_inside(folder: Path, name: str | Path) -> None:
    """Refuse to change an entry that a symbolic link, or its own name, puts outside the folder."""
    if not _is_inside(folder, name):
        raise PermissionError(
            f"{folder / name} lies outside {folder}, because of a symbolic link. Remove the link, "
            "or choose another folder."
        )


def _is_inside(folder: Path, name: str | Path) -> bool:
    parent = Path(os.path.realpath((folder / name).parent))
    return Path(name).name != ".." and parent.is_relative_to(os.path.realpath(folder))


@contextmanager
def _under_final_names() -> Iterator[None]:
    """Name the files in an error as the user knows them."""
    try:
        yield
    except OSError as error:
        name = error.filename2 or error.filename
        text = f"{error.strerror}: {name}" if name else str(error)
        if not _HIDDEN.search(text):
            raise
        raise type(error)(_HIDDEN.sub("", text)) from error


def _moves(new: Path, folder: Path) -> Iterator[str]:
    """List what moves: a folder as a whole, unless there is one already, with the user's files."""
    for path in sorted(new.iterdir()):
        target = folder / path.name
        if target.exists() and target.is_dir() != path.is_dir():
            kind = "folder" if path.is_dir() else "file"
            raise FileExistsError(f"{target} is in the way of a {kind} of that name. Move it.")
        if target.is_dir():
            yield from (f"{path.name}/{name}" for name in _moves(path, target))
        else:
            yield path.name


def _machine() -> str:
    """Name where this process's number has its meaning: the host, and the container if any."""
    namespace = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    return f"{zlib.crc32(f'{socket.gethostname()} {namespace}'.encode()):08x}"


def _has_ended(draft: Path) -> bool:
    """Tell whether a draft's owner is known to be gone. Of another machine nothing is known."""
    owner = re.search(rf"@{_machine()}@(\d{{1,9}})@\w+$", draft.name)
    if owner and int(owner[1]) == os.getpid():
        return os.path.realpath(draft) not in _open
    try:
        if owner and sys.platform != "win32":  # where no signal merely asks
            os.kill(int(owner[1]), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _is_recent(draft: Path) -> bool:
    with suppress(FileNotFoundError):
        return time.time() - draft.stat().st_mtime < _PATIENCE
    return False


def _rivals(draft: Path, only_recent: bool) -> list[Path]:
    """Make the draft, and list the others of its job."""
    (draft / _NEW).mkdir(parents=True)
    clear_drafts(draft.parent)
    pattern = glob.escape(draft.name.rsplit("@", 3)[0]) + "@*"
    others = (each for each in draft.parent.glob(pattern) if each != draft)
    return [each for each in others if not only_recent or _is_recent(each)]


def _move_in(draft: Path, replaces: Iterable[str]) -> None:
    folder, new, old = draft.parent, draft / _NEW, draft / _OLD
    moves = {name: (new / name).stat().st_mtime_ns for name in _moves(new, folder)}
    stale = [name for name in replaces if (folder / name).is_file() and name not in moves]
    for name in [*moves, *stale]:
        check_inside(folder, name)
        if os.path.lexists(folder / name):
            (old / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(folder / name, old / name)
            except OSError:  # not every file system has links
                shutil.copy2(folder / name, old / name)
    (draft / _JOURNAL).write_text(json.dumps(moves | dict.fromkeys(stale)))
    for name in stale:
        (folder / name).unlink()
    for name in moves:
        (new / name).replace(folder / name)
    (draft / _JOURNAL).unlink()


def _take_back(draft: Path) -> None:
    """Undo the moves in a journal. Their times tell the draft's own files from any others."""
    folder = draft.parent
    try:
        journal = {} if draft.is_symlink() else dict(json.loads((draft / _JOURNAL).read_text()))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):  # nothing has moved
        return
    for name, moved_at in journal.items():
        target, old, new = folder / name, draft / _OLD / name, draft / _NEW / name
        if all(_is_inside(folder, each.absolute()) for each in (target, old, new)):
            is_own = os.path.lexists(target) and target.lstat().st_mtime_ns == moved_at
            if os.path.lexists(old) and (is_own or not os.path.lexists(target)):
                old.replace(target)
            elif is_own and not os.path.lexists(new):
                target.replace(new)
    if journal:
        (draft / _JOURNAL).unlink()

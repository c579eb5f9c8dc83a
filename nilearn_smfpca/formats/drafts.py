"""The one way to write results: into a hidden draft, whose files then move in all together.

A draft holds the new files, a link to each file that they replace, and a journal that exists only
while they move. So whoever finds a draft without a living owner can restore the old state.

A folder may come from anyone, so neither a journal nor a symbolic link may lead a change out of it.
"""

import errno
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX, _NEW, _OLD, _JOURNAL = ".smfpca-", "files.new", "files.old", "journal.json"
_HIDDEN = re.compile(rf"[/\\]{_PREFIX}[^/\\]+([/\\]({_NEW}|{_OLD}|{_JOURNAL}))?")
_BUSY = (errno.EAGAIN, errno.EACCES)
_PAUSE = 0.05  # seconds


@contextmanager
def drafted(
    folder: Path, job: str, *, replaces: Iterable[str] = (), wait: bool = True
) -> Iterator[Path]:
    """Yield a folder to write to. If all goes well, its contents then move into ``folder``.

    Only one ``job`` of a name works in a folder at a time. The files in ``replaces`` go even if the
    draft has none of their name. Any failure leaves the folder as it was.
    """
    draft = folder / f"{_PREFIX}{job}"
    clear_drafts(folder)
    with _under_final_names(), _locked(draft, wait):
        try:
            _discard(draft)
            (draft / _NEW).mkdir(parents=True)
            yield draft / _NEW
            _move_in(draft, replaces)
        finally:
            _discard(draft)


def clear_drafts(folder: Path) -> None:
    """Undo and remove the drafts of jobs that were killed."""
    for name in {path.name.removesuffix(".lock") for path in folder.glob(f"{_PREFIX}*")}:
        with suppress(OSError), _locked(folder / name, wait=False) as is_sure:
            if is_sure:
                _discard(folder / name)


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


def _move_in(draft: Path, replaces: Iterable[str]) -> None:
    folder, new, old = draft.parent, draft / _NEW, draft / _OLD
    moves = list(_moves(new, folder))
    stale = [name for name in replaces if (folder / name).is_file() and name not in moves]
    kept = [name for name in moves + stale if os.path.lexists(folder / name)]
    for name in moves + stale:
        check_inside(folder, name)
    for name in kept:
        (old / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(folder / name, old / name)
        except OSError:  # not every file system has links
            shutil.copy2(folder / name, old / name)
    journal = {"kept": kept, "added": [name for name in moves if name not in kept]}
    (draft / _JOURNAL).write_text(json.dumps(journal))
    for name in stale:
        (folder / name).unlink()
    for name in moves:
        (new / name).replace(folder / name)
    (draft / _JOURNAL).unlink()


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


def _discard(draft: Path) -> None:
    """Remove a draft, after taking back any moves that it began and did not finish."""
    if draft.is_symlink():
        draft.unlink()
    folder = draft.parent
    try:
        journal = json.loads((draft / _JOURNAL).read_text())
        moves = [(Path(draft.name, _OLD, name), name) for name in journal["kept"]]
        moved = [name for name in journal["added"] if not os.path.lexists(draft / _NEW / name)]
        moves += [(name, Path(draft.name, _NEW, name)) for name in moved]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        moves = []  # nothing has moved, or no job of ours wrote this
    for source, target in moves:
        if _is_inside(folder, source) and _is_inside(folder, target):
            with suppress(FileNotFoundError):  # it has been taken back already
                (folder / source).replace(folder / target)
    (draft / _JOURNAL).unlink(missing_ok=True)
    shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _locked(draft: Path, wait: bool) -> Iterator[bool]:
    """Hold a lock that ends with this process. Yield whether the file system has locks at all."""
    path = draft.with_name(f"{draft.name}.lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():
        path.unlink()
    while True:
        with path.open("a") as stream:
            try:
                _lock(stream.fileno())
                is_sure = True
            except OSError as error:
                is_sure = False
                if error.errno in _BUSY and not wait:
                    raise BlockingIOError(
                        f"Another job is writing to {draft.parent}. Wait for it, or choose another "
                        "folder."
                    ) from None
                if error.errno in _BUSY:
                    time.sleep(_PAUSE)
                    continue
            # The last holder may have removed the file since it was opened.
            if not _is_same_file(stream.fileno(), path):
                continue
            try:
                yield is_sure
            finally:
                if sys.platform == "win32":  # which cannot remove an open file
                    stream.close()
                with suppress(OSError):
                    path.unlink()
            return


def _is_same_file(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

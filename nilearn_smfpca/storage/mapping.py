"""Bring a folder of maps up to date with a folder of runs."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from joblib import Parallel, delayed

from nilearn_smfpca.connectivity.fmriprep import Found, doubts_about
from nilearn_smfpca.connectivity.mapper import RSFCMapper
from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.runtime.progress import progress_bar
from nilearn_smfpca.storage.folder import DESCRIPTION, TABLE, MapsFolder, TooShortError, source_uris
from nilearn_smfpca.storage.listing import Covariates, update_tables

_GONE = "its runs are no longer among the inputs"


@dataclass
class Tally:
    """What became of the subjects, or sessions, of one job."""

    mapped: list[str] = field(default_factory=list)
    up_to_date: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, list[tuple[str, str]]] = field(default_factory=dict)  # what, and why
    too_short: list[str] = field(default_factory=list)
    n_listed: int = 0

    def fail(self, name: str, reason: str) -> None:
        """Record that there is no map."""
        self.failed[name], self.left_out[name] = reason, [("subject", reason)]


def subjects_in(root: Path) -> list[str]:
    """List the subjects of a folder of runs."""
    return sorted(path.name for path in root.glob("sub-*") if path.is_dir())


def map_subjects(
    folder: MapsFolder,
    root: Path,
    subjects: list[str],
    covariates: Covariates | None,
    overwrite: bool,
    n_jobs: int | None,
) -> Tally:
    """Map each subject that is not up to date. One that fails does not stop the others."""
    tally = Tally()
    found = [each for subject in subjects for each in _find(folder, root, subject, tally)]

    def update() -> None:
        if MapsFolder.open(folder.path) == folder:
            _withdraw(folder, root, subjects, tally)
            tally.n_listed = update_tables(folder, covariates, subjects_in(root), tally.left_out)

    if not found:
        update()
        name, reason = next(iter(tally.failed.items()))
        raise ValueError(f"No subject can be mapped. For {name}: {reason}")
    is_denoised = all(run.denoised for each in found for run in each.runs)
    mapper = folder.recipe.mapper(detrend=not is_denoised).fit()
    for doubt in doubts_about(found, folder.recipe.wanted):
        warnings.warn(doubt, stacklevel=2)

    with drafted(folder.path, "tables") as draft:
        if not (is_other := _is_other(folder, overwrite)):
            source = folder.describe(root, draft)
    with ExitStack() as stack:
        stack.callback(update)  # also after an interruption
        target = folder
        if is_other:  # the earlier maps stay until this job's are all made
            target = replace(
                folder, path=stack.enter_context(drafted(folder.path, f"new-{subjects[0]}"))
            )
            source = folder.describe(root, target.path)
        _map(target, mapper, found, root, source, n_jobs, tally)
        if is_other and not tally.mapped:
            name = [*tally.failed, *tally.too_short][0]
            reason = tally.left_out[name][-1][1]
            raise ValueError(
                f"No subject can be mapped, so the old maps stay. For {name}: {reason}"
            )
    return tally


def _is_other(folder: MapsFolder, overwrite: bool) -> bool:
    """Tell whether the folder has maps of other settings, and refuse what may not be replaced."""
    taken = [name for name in (TABLE, DESCRIPTION) if (folder.path / name).exists()]
    if (earlier := MapsFolder.open(folder.path)) is None:
        if taken:
            raise FileExistsError(
                f"{folder.path} has a {taken[0]} that smfpca maps did not write. Choose another "
                "folder."
            )
        return False
    changed = folder.recipe.differences(earlier.recipe)
    if changed and not overwrite:
        raise FileExistsError(
            f"{folder.path} holds maps made with other settings "
            f"({', '.join(f'{n}=' for n in changed)}). "
            "Choose another folder, or pass overwrite=True."
        )
    return bool(changed)


def _find(folder: MapsFolder, root: Path, subject: str, tally: Tally) -> Iterator[Found]:
    try:
        found = folder.recipe.runs(root, subject)
    except Exception as error:
        found = [Found(subject, left_out=[_worded(error)])]
    for each in found:
        if not each.runs:
            tally.fail(each.name, "; ".join(each.left_out))
            continue
        tally.left_out[each.name] = [("run", reason) for reason in each.left_out]
        for reason in each.left_out:
            warnings.warn(f"A run of {each.name} is left out: {reason}.", stacklevel=2)
        yield each


def _map(
    folder: MapsFolder,
    mapper: RSFCMapper,
    found: list[Found],
    root: Path,
    source: str,
    n_jobs: int | None,
    tally: Tally,
) -> None:
    jobs = (
        delayed(_one)(folder, mapper, each, list(source_uris(each.runs, root, source)))
        for each in found
    )
    with progress_bar("[smfpca maps] subject", len(found), verbose=1) as bar:
        outcomes = Parallel(n_jobs, return_as="generator")(jobs)
        for each, (is_new, failure) in zip(found, outcomes, strict=True):
            if isinstance(failure, TooShortError):
                warnings.warn(f"{each.name} is left out: {failure}.", stacklevel=2)
                tally.too_short.append(each.name)
                tally.left_out[each.name].append(("subject", str(failure)))
            elif failure:
                tally.fail(each.name, failure)
            else:
                (tally.mapped if is_new else tally.up_to_date).append(each.name)
                for note in (folder.record(each.name) or {}).get("warnings", []):
                    warnings.warn(note, stacklevel=2)
            bar.update()


def _one(
    folder: MapsFolder, mapper: RSFCMapper, found: Found, sources: list[str]
) -> tuple[bool, str | TooShortError]:
    """Tell whether a map had to be made, and why it could not be."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if is_new := not folder.is_up_to_date(found):
                folder.add(found, mapper, sources, caught)
        except TooShortError as error:
            return False, error
        except Exception as error:
            return False, _worded(error)
    return is_new, ""


def _worded(error: Exception) -> str:
    is_ours = isinstance(error, ValueError | TypeError | OSError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


def _withdraw(folder: MapsFolder, root: Path, subjects: list[str], tally: Tally) -> None:
    """Drop the maps of inputs that have failed or gone. A job of an array judges only its own."""
    is_everyone = subjects == subjects_in(root)
    for name, record in folder.records().items():
        person = name.split("_")[0]
        if name in (*tally.failed, *tally.too_short) or person in tally.failed:
            folder.withdraw(name)
        elif name in tally.left_out:
            continue
        elif person in subjects or (is_everyone and not folder.has_sources(record)):
            warnings.warn(f"{name} is taken out of the table, as {_GONE}.", stacklevel=2)
            tally.left_out[name] = [("subject", _GONE)]
            folder.withdraw(name)

"""The folder of seed maps and its settings: a BIDS derivative, to which several jobs may add.

A map counts as finished only if its sidecar has the folder's settings, and its files are whole.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from nilearn_smfpca._version import __version__
from nilearn_smfpca.connectivity.confounds import STRATEGIES
from nilearn_smfpca.connectivity.fmriprep import Found, Wanted, find_runs, wanted_entities
from nilearn_smfpca.connectivity.mapper import RSFCMapper, measure
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.connectivity.subject import code_version, input_stamps
from nilearn_smfpca.formats.drafts import check_inside, drafted
from nilearn_smfpca.formats.files import file_stamp
from nilearn_smfpca.formats.sidecars import entities_of, visible
from nilearn_smfpca.formats.tables import read_lines, read_table
from nilearn_smfpca.formats.text import as_typed, read_json, write_json
from nilearn_smfpca.inputs.images import one_or_pair
from nilearn_smfpca.storage.writing import save_surface_image

SETTINGS, TABLE, DESCRIPTION = "settings.json", "participants.tsv", "dataset_description.json"
LEFT_OUT, TOO_SHORT = "left_out.tsv", "too_short"  # the latter is a code in that table
_IGNORED = ".bidsignore"  # it lists what BIDS has no name for
_SUFFIX = "_stat-z_boldmap"
# They are GIFTI files, which a search for the dscalar maps does not find, and are quick to write.
_HALVES = "_stat-z_desc-halves"


@dataclass(frozen=True)
class Recipe:
    """All that shapes a map, as the command's words. Files are named by their full paths.

    It is stored under its fields' names. A new field needs a default that means what earlier
    releases did.
    """

    seed: list[str]
    mesh: list[str]
    space: str
    task: str = "rest"
    atlas: list[str] | None = None
    labels: list[str] | None = None
    mask: list[str] | None = None
    hemi: str | None = None
    radius: float | None = None
    confounds: list[str] = field(default_factory=lambda: ["scrubbing"])
    high_pass: float | None = None
    low_pass: float | None = None
    t_r: float | None = None
    filters: dict[str, str | list[str]] = field(default_factory=dict)
    by_session: bool = False
    fd_threshold: float | None = None
    min_minutes: float | None = None
    halves: bool = field(default=True, compare=False)  # the maps are the same without

    @classmethod
    def stored_in(cls, record: dict[str, Any]) -> "Recipe | None":
        """Read the settings of a folder or of a sidecar, if it has any."""
        try:
            return cls(**record["settings"])
        except (KeyError, TypeError):
            return None

    def differences(self, other: "Recipe") -> list[str]:
        """Name the settings that differ."""
        names = [each.name for each in fields(self) if each.compare]
        return [name for name in names if getattr(self, name) != getattr(other, name)]

    @property
    def files(self) -> list[str]:
        """The files among the settings."""
        words = [word for each in asdict(self).values() if isinstance(each, list) for word in each]
        return list(filter(os.path.isfile, words))

    @property
    def portable(self) -> dict[str, str]:
        """What shapes a map's values besides the mesh, in words that hold on any machine."""
        settings = {}
        for name, value in asdict(self).items():
            if name not in ("mesh", "labels", "filters", "by_session", "min_minutes", "halves"):
                words = value if isinstance(value, list) else [value]
                settings[name] = " ".join(sorted(os.path.basename(str(each)) for each in words))
        if self.radius is not None:  # the order of coordinates matters
            settings["seed"] = " ".join(
                f"{float(each):g}" if _is_number(each) else each for each in self.seed
            )
        return settings

    @property
    def wanted(self) -> Wanted:
        """The entities that runs must have."""
        return wanted_entities(self.task, self.space, self.filters)

    @property
    def entities(self) -> str:
        """What the maps' names have besides the subject."""
        seed = re.sub(r"[^A-Za-z\d]", "", "".join(Path(each).stem for each in self.seed))[:40]
        return f"task-{self.task}_space-{self.space}_seed-{seed}"

    def runs(self, root: Path, subject: str) -> list[Found]:
        """Find a subject's runs, with their confounds."""
        choice: Any = self.confounds
        if choice == ["none"]:
            choice = None
        elif len(choice) == 1 and choice[0] in (*STRATEGIES, "all"):
            choice = choice[0]
        return find_runs(root, subject, self.wanted, choice, self.by_session, self.fd_threshold)

    def mapper(self, detrend: bool) -> RSFCMapper:
        """Make the mapper, not yet fitted."""
        files = {
            name: one_or_pair(getattr(self, name), name)
            for name in ("atlas", "labels", "mask", "mesh")
        }
        names = ("hemi", "radius", "high_pass", "low_pass", "t_r")
        settings = {name: getattr(self, name) for name in names}
        return RSFCMapper(self._seed(), detrend=detrend, **files, **settings)

    def _seed(self) -> Any:
        if all(map(os.path.isfile, self.seed)):
            return one_or_pair(self.seed, "seed")
        are_numbers = all(map(_is_number, self.seed))
        if self.radius is not None and len(self.seed) == 3 and are_numbers:
            return tuple(map(float, self.seed))
        regions = [int(each) if re.fullmatch(r"-?\d+", each) else each for each in self.seed]
        return regions[0] if len(regions) == 1 else regions


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", word))


class TooShortError(Exception):
    """Too little is kept of a subject. That is the user's rule at work, and no failure."""


@dataclass(frozen=True)
class MapsFolder:
    """A folder and its settings. A map is named by its subject, and perhaps its session."""

    path: Path
    recipe: Recipe

    @classmethod
    def open(cls, path: Path) -> "MapsFolder | None":
        """Return the folder, if ``smfpca maps`` wrote it."""
        recipe = Recipe.stored_in(read_json(path / SETTINGS))
        return None if recipe is None else cls(path, recipe)

    def describe(self, root: Path, draft: Path) -> str:
        """Write the settings and the description into a draft. Return the name of the source."""
        links = read_json(self.path / DESCRIPTION).get("DatasetLinks", {})
        try:
            link = quote(Path(os.path.relpath(root.resolve(), self.path.resolve())).as_posix())
        except ValueError:  # it is on another drive
            link = root.resolve().as_uri()
        unused = f"preprocessed{len(links) + 1}" if links else "preprocessed"
        source = next((name for name in links if links[name] == link), unused)
        description = {
            "Name": "Seed maps",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "nilearn_smfpca", "Version": __version__}],
            "DatasetLinks": links | {source: link},
        }
        write_json(draft / DESCRIPTION, description)
        ours = [SETTINGS, LEFT_OUT, f"*{_SUFFIX}.*", f"*{_HALVES}*"]
        if self.recipe.by_session:  # BIDS allows only one row for each participant
            ours += [TABLE, "participants.json"]
        earlier = read_lines(self.path / _IGNORED) if (self.path / _IGNORED).is_file() else []
        (draft / _IGNORED).write_text("\n".join([*dict.fromkeys([*earlier, *ours]), ""]), "utf-8")
        settings = {"settings": asdict(self.recipe), "pipeline": _pipeline_of(root)}
        write_json(draft / SETTINGS, read_json(self.path / SETTINGS) | settings)
        return source

    def image(self, name: str) -> Path:
        """Return the path of a map, from the folder."""
        return Path(*name.split("_"), "func", f"{name}_{self.recipe.entities}{_SUFFIX}.dscalar.nii")

    def sidecar(self, name: str) -> Path:
        """Do the same for its sidecar."""
        return self.image(name).with_suffix("").with_suffix(".json")

    def halves(self, name: str, record: dict[str, Any]) -> list[Path]:
        """Return the files of a map's halves, one for each side, or none unless all are whole."""
        own = [self.image(name).with_name(n) for n in record.get("files", ()) if _HALVES in n]
        is_whole = all(self._has_file(record, each) for each in own)
        return [self.path / each for each in sorted(own)] if is_whole else []

    def record(self, name: str) -> dict[str, Any] | None:
        """Return the sidecar of a finished map, or else None."""
        record = read_json(self.path / self.sidecar(name))
        if Recipe.stored_in(record) != self.recipe:
            return None
        return record if self._has_file(record, self.image(name)) else None

    def _has_file(self, record: dict[str, Any], file: Path) -> bool:
        """Tell whether a file is there, at the size that a sidecar states, if it does."""
        path = self.path / file
        size = path.stat().st_size if path.is_file() else 0
        stated = record.get("files", {}).get(file.name, {})
        return size > 0 and size == stated.get("bytes", size)

    def records(self) -> dict[str, dict[str, Any]]:
        """Return the sidecars of all finished maps."""
        patterns = [f"{depth}/func/*{_SUFFIX}.json" for depth in ("sub-*", "sub-*/ses-*")]
        sidecars = [path for pattern in patterns for path in visible(self.path, pattern)]
        names = sorted({path.name.partition("_task-")[0] for path in sidecars})
        return {name: record for name in names if (record := self.record(name)) is not None}

    def left_out(self) -> pd.DataFrame:
        """Return the ``id``, ``what``, ``reason`` and ``code`` of all that was left out."""
        notes = read_back(self.path / LEFT_OUT).reindex(columns=["id", "what", "reason", "code"])
        was_short = notes.reason.astype(str).str.contains("minutes are kept")  # 0.3.0 had no codes
        return notes.fillna({"code": was_short.map({True: TOO_SHORT, False: ""})})

    def has_sources(self, record: dict[str, Any]) -> bool:
        """Tell whether the runs of a map are still where they were."""
        links = read_json(self.path / DESCRIPTION).get("DatasetLinks", {})
        for source in record.get("Sources", []):
            if source.startswith("bids:"):
                _, name, inside = source.split(":", 2)
                link = unquote(links.get(name, "")).removeprefix("file:///")
                source = self.path.resolve() / link / inside
            if not os.path.exists(source):
                return False
        return True

    def is_up_to_date(self, found: Found) -> bool:
        """Tell whether a map is there, intact, and made by this code from these very inputs."""
        record = self.record(found.name)
        if record is None or record.get("inputs") != self._fingerprint(found):
            return False
        folder = (self.path / self.image(found.name)).parent
        if self.recipe.halves and not record["settings"]["halves"]:
            return False
        files = record["files"].items()
        return all((folder / n).is_file() and _described(folder / n) == each for n, each in files)

    def add(self, found: Found, mapper: RSFCMapper, sources: list[str], notes: list[Any]) -> None:
        """Make one map. ``notes`` is the list that gathers the warnings meanwhile."""
        record: dict[str, Any] = {"settings": asdict(self.recipe)}
        record["inputs"] = self._fingerprint(found)
        with drafted(self.path, found.name) as draft:
            subject = pd.DataFrame({"runs": [found.runs]}, [found.name])
            img, halves, outcome = measure(mapper, subject, self.recipe.halves)
            amounts = outcome.whole.amounts
            self._check_minutes(amounts["minutes_kept"])
            files = save_surface_image(img, draft / self.image(found.name), names=[found.name])
            if halves is not None:
                stem = f"{found.name}_{self.recipe.entities}{_HALVES}"
                path = files[0].with_name(f"{stem}.func.gii")
                files += save_surface_image(halves, path, names=["first half", "second half"])
            record |= {name: value for name, value in amounts.items() if np.isfinite(value)}
            sessions = {entities_of(Path(each)).get("ses", "") for each in sources} - {""}
            record |= {
                "why_no_halves": outcome.why_no_halves,
                "Sources": sources,
                "version": __version__,
                "files": {path.name: _described(path) for path in files},
                "denoised": sum(run.denoised for run in found.runs) / len(found.runs),
                "sessions": sorted(sessions),
                "runs_left_out": found.left_out,
                "warnings": [str(each.message) for each in notes],
            }
            write_json(draft / self.sidecar(found.name), record)

    def withdraw(self, name: str) -> None:
        """Stop counting a map whose inputs have failed or gone. Its file stays."""
        if self.record(name) is not None:
            check_inside(self.path, self.sidecar(name))
            (self.path / self.sidecar(name)).unlink(missing_ok=True)

    def _check_minutes(self, minutes: float) -> None:
        if (least := self.recipe.min_minutes) is None:
            return
        if np.isnan(minutes):
            raise ValueError("min_minutes needs the repetition time, which is unknown. Give t_r.")
        if minutes < least:
            raise TooShortError(f"{minutes:.3g} minutes are kept, and {least:g} are needed")

    def _fingerprint(self, found: Found) -> str:
        """Digest the code's version, and every input's."""
        stamps = [code_version(), input_stamps(found.runs), [*map(file_stamp, self.recipe.files)]]
        digest = hashlib.sha256(repr([stamps, found.left_out]).encode())
        for run in found.runs:
            for values in (run.t_r, run.confounds, run.sample_mask):
                if not isinstance(values, Path | None):
                    digest.update(np.asarray(values, dtype=float).tobytes())
        return digest.hexdigest()


def source_uris(runs: list[Run], root: Path, source: str) -> Iterator[str]:
    """Name the runs' files as BIDS does, and not by paths of this machine."""
    for run in runs:
        for path in run.img.values() if isinstance(run.img, dict) else [run.img]:
            yield f"bids:{source}:{Path(str(path)).relative_to(root).as_posix()}"


def _pipeline_of(root: Path) -> str:
    """Name the program that wrote a derivatives folder, with its version, if it says."""
    description = read_json(root / DESCRIPTION)
    match description.get("GeneratedBy") or [description.get("PipelineDescription")]:
        case [{"Name": name, **rest}, *_]:
            return f"{name} {rest.get('Version', '')}".strip()
    return ""


def _described(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    return {"bytes": len(content), "sha256": hashlib.sha256(content).hexdigest()}


def read_back(path: Path) -> pd.DataFrame:
    """Return the text of one of our tables, which a user may have edited."""
    if not path.is_file() or len(path.read_bytes().splitlines()) < 2:
        return pd.DataFrame()
    return read_table(path).map(as_typed).rename(columns=as_typed)

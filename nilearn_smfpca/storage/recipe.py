"""The settings that all the seed maps in one folder share."""

import os
import re
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from nilearn_smfpca.connectivity.fmriprep import Found, find_runs, wanted_entities
from nilearn_smfpca.connectivity.mapper import RSFCMapper
from nilearn_smfpca.connectivity.scans import Wanted
from nilearn_smfpca.connectivity.strategies import STRATEGIES
from nilearn_smfpca.inputs.images import one_or_pair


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
        return RSFCMapper(
            self._seed(),
            atlas=one_or_pair(self.atlas, "atlas"),
            labels=self.labels[0] if self.labels else None,
            mask=one_or_pair(self.mask, "mask"),
            mesh=one_or_pair(self.mesh, "mesh"),
            hemi=self.hemi,
            radius=self.radius,
            detrend=detrend,
            high_pass=self.high_pass,
            low_pass=self.low_pass,
            t_r=self.t_r,
        )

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

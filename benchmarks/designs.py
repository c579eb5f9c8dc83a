"""Simulated designs: a table, what is tested in it, and scores with a chosen effect."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

N_SCORES = 3


@dataclass(frozen=True)
class Design:
    """``signal`` is the variable whose coefficient is tested first, and ``noise`` the rest."""

    table: pd.DataFrame
    tested: list[str]
    signal: np.ndarray
    noise: np.ndarray
    options: dict = field(default_factory=dict)


def _normal(random, count: int) -> np.ndarray:
    return random.normal(size=(count, N_SCORES))


def groups(random, sizes: list[int], spreads: list[float]) -> Design:
    """Draw groups of unequal size and spread."""
    level = np.repeat(np.arange(len(sizes)), sizes)
    noise = _normal(random, len(level)) * np.array(spreads)[level, None]
    return Design(pd.DataFrame({"group": np.array(list("abcd"))[level]}), ["group"], level, noise)


def skewed_scores(random, spread: float = 1) -> Design:
    """Draw exponential scores for a large group, and for a small one with this spread."""
    design = groups(random, [60, 14], [1, 1])
    noise = random.exponential(size=design.noise.shape) - 1
    return replace(design, noise=noise * np.where(design.signal, spread, 1)[:, None])


def number(random, count: int = 80) -> Design:
    """Draw the case for which least squares is made."""
    age = random.normal(size=count)
    return Design(pd.DataFrame({"age": age}), ["age"], age, _normal(random, count))


def skewed(random, count: int = 80) -> Design:
    """Draw a log-normal dose, in proportion to which the spread grows."""
    dose = random.lognormal(0, 0.75, count)
    noise = _normal(random, count) * (0.5 + 0.5 * dose)[:, None]
    return Design(pd.DataFrame({"dose": dose}), ["dose"], dose, noise)


def families(random, sizes: list[int], groups: str | None = "family") -> Design:
    """Let relatives share most of their scores and their variables, which sex confounds."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    shared = random.normal(size=(len(sizes), N_SCORES + 3))[family]
    sex = shared[:, -1] > 0
    table = pd.DataFrame({"age": shared[:, -2] + 2 * sex, "sex": sex, "family": family})
    table["group"] = pd.qcut(shared[:, -3] + sex, 3, labels=list("abc"))
    noise = 0.9 * shared[:, :N_SCORES] + 0.45 * _normal(random, len(family)) + 1.5 * sex[:, None]
    options = {"adjust": "sex", "groups": groups}
    return Design(table, ["age", "group"], table.age.to_numpy(), noise, options)


def visits(random, count: int = 30, dropouts: int = 0, interaction: bool = False) -> Design:
    """Draw two visits, whose scores correlate 0.8. A trial has real effects of arm and of time."""
    person, time = np.divmod(np.arange(2 * count), 2)
    arm, age = person % 3 == 0, random.normal(size=count)[person]
    noise = 0.9 * _normal(random, count)[person] + 0.45 * _normal(random, 2 * count)
    table = pd.DataFrame({"participant_id": person, "session_id": time.astype(str), "age": age})
    came = (time == 0) | (person >= dropouts)
    if interaction:
        noise = noise * (1 + arm[:, None] / 2) + (arm + time)[:, None]
        return Design(
            table.assign(arm=arm)[came], ["arm:session_id"], (arm * time)[came], noise[came]
        )
    return Design(table[came], ["session_id", "age"], time[came], noise[came])


NULLS = {
    "A small noisy group": lambda r: groups(r, [60, 14], [1, 1.8]),
    "A small quiet group": lambda r: groups(r, [60, 14], [1.8, 1]),
    "Three unequal groups": lambda r: groups(r, [50, 20, 10], [1, 1.5, 2]),
    "A skewed variable, with growing spread": skewed,
    "Skewed scores": skewed_scores,
    "Skewed scores and a small noisy group": lambda r: skewed_scores(r, 1.8),
    "A confounded covariate": lambda r: families(r, [1] * 80, None),
    "Twins": lambda r: families(r, [2] * 40),
    "Singletons and a few large families": lambda r: families(r, [1] * 50 + [8] * 4),
    "Two visits with dropouts": lambda r: visits(r, 40, 12),
    "An interaction, with real main effects": lambda r: visits(r, 45, 8, interaction=True),
}
# Each has a size of effect, and whether the rival is the paired t test or least squares.
EFFECTS = {
    "A number": (number, 0.3, False),
    "Two groups": (lambda r: groups(r, [40, 40], [1, 1]), 0.6, False),
    "Two unequal groups": (lambda r: groups(r, [60, 14], [1, 1]), 0.8, False),
    "Three groups": (lambda r: groups(r, [30, 25, 25], [1, 1, 1]), 0.4, False),
    "A change over time": (visits, 0.33, True),
    "A change over time, with dropouts": (lambda r: visits(r, 40, 12), 0.33, True),
}

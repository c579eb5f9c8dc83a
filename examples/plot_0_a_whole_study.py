"""
A whole study
=============

From a table of participants and a folder of thickness maps to the answers that a paper needs: how
many components there are, which go with age or diagnosis, where they lie, and whether they
replicate.
"""

# %%
# The files
# ---------
# We simulate 80 subjects at two sites. One's processing has failed, and another has no file.
# Age and diagnosis act on whole patterns, and sex only on a small temporal patch.
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.image import index_img, math_img

from nilearn_smfpca import (
    SMFPCA,
    adapt_model,
    associate_maps,
    associate_scores,
    bootstrap_components,
    datasets,
    load_cohort,
    match_components,
    plotting,
    region_table,
)

mesh, random = {"left": "fsaverage5"}, np.random.default_rng(0)
data = datasets.make_maps(mesh, "bumps", n_samples=80, score_sd=(12, 7, 4), noise=0.1)
table = pd.DataFrame(
    {
        "participant_id": [f"{index:03}" for index in range(80)],
        "site": ["north", "south"] * 40,
        "sex": random.choice(["F", "M"], 80),
        "age": (50 - 0.8 * data.scores[:, 0] + random.normal(0, 8, 80)).round(1),
        "group": np.where(data.scores[:, 1] + random.normal(0, 7, 80) > 0, "patient", "control"),
    }
)
maps = 2.5 + data.X + 0.2 * (table[["site"]] == "south").to_numpy()
patch = np.linalg.norm(data.mesh.parts["left"].coordinates - [-55, -20, -15], axis=1) < 12
maps -= 0.04 * np.outer(table.sex == "F", patch)
maps[17] *= 1000

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
table.to_csv(folder / "participants.tsv", sep="\t", index=False)
for name, values in zip(table.participant_id[:-1], maps.astype("f4"), strict=False):
    nib.save(nib.MGHImage(values[:, None, None], np.eye(4)), folder / f"{name}_lh.thickness.mgh")

# %%
# The cohort, and the fit
# -----------------------
# Files are matched by id. The fit gives the sites one mean and one variance, excludes
# outliers, and keeps as many components as replicate between halves of the subjects.
cohort = load_cohort(folder / "participants.tsv", "{participant_id}_lh.thickness.mgh")
model = SMFPCA("auto", mesh=mesh, adjust_scale="site", outliers="exclude").fit(cohort)
print(model.subjects_.query("flagged").reason)
plotting.plot_reproducibility(model)

# %%
# Which components go with age or diagnosis?
# ------------------------------------------
# Read ``p_corrected``, which allows for all six tests.
effects = associate_scores(model, cohort, ["age", "group"], adjust=["sex"])
print(
    effects[["component_name", "variable", "contrast", "effect", "statistic", "p_corrected", "n"]]
)
plotting.plot_association(model, cohort["age"], 0)

# %%
# Effects outside the components
# ------------------------------
# No component carries the patch, so the scores cannot show it. ``associate_maps`` also tests the
# vertices, and gives one p value per variable.
found = associate_maps(model, cohort, ["age", "group", "sex"])
print(found.table[["variable", "p_corrected", "significant_share", "partial_significant_share"]])
evidence = math_img("-np.log10(p)", p=index_img(found.partial_p_img, 2))
plotting.plot_map(evidence, threshold=1.3, title="Sex, given the scores", label="-log10 p")

# %%
# Where do the components lie?
# ----------------------------
# The outlines hold over a whole component at once. Any atlas names the places; ours is three slabs.
bootstrap = bootstrap_components(model, cohort)
plotting.plot_components(model, bootstrap=bootstrap, scale="sd", unit="mm")

atlas = np.digitize(data.mesh.parts["left"].coordinates[:, 1], [-45, 0])
regions = region_table(model, atlas, labels=["back", "middle", "front"], bootstrap=bootstrap)
print(regions.groupby("component").head(1))

# %%
# Does it hold in another cohort?
# -------------------------------
# The strongest evidence is the same effect in other people. We simulate 60 more at a third site,
# whose scanner adds an offset and spreads the values. The model learns that site, keeps its
# components, and scores them. On the command line this is ``smfpca apply --adapt``.
more = datasets.make_maps(
    mesh, "bumps", n_samples=60, score_sd=(12, 7, 4), noise=0.1, random_state=1
)
east = pd.DataFrame(
    {
        "map": list(2.9 + 1.5 * more.X),
        "site": "east",
        "age": 50 - 0.8 * more.scores[:, 0] + random.normal(0, 8, 60),
    }
)
replication = associate_scores(adapt_model(model, east), east, "age")
print(replication[["component_name", "standardized", "p_corrected"]])

# %%
# A fit of its own is a second check. Signs and order are arbitrary, so match before comparing.
print(match_components(SMFPCA(model.n_components_, mesh=mesh).fit(east), model).cosines.round(2))

# %%
# One page holds it all, with a methods paragraph.
report = model.generate_report(
    cohort=cohort,
    bootstrap=bootstrap,
    associations=effects,
    regions=regions,
    map_associations=found,
)
report.save_as_html(folder / "report.html")
scratch.cleanup()

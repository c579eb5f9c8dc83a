"""
A real study: the thalamus in cocaine use disorder
==================================================

Thickness maps of both thalami in 74 people with cocaine use disorder and 64 controls, from
SUDMEX_CONN (Angeles-Valdez et al., 2022). How do these people differ, and where do age and cocaine
use act? The download is 11 MB, and needs ``pip install ".[plot,data]"``.
"""

# %%
# The data
# --------
import numpy as np

from nilearn_smfpca import (
    SMFPCA,
    associate_maps,
    associate_scores,
    bootstrap_components,
    datasets,
    plotting,
)

data = datasets.fetch_sudmex_thalamus()
print(data.description)
cohort = data.participants.set_index("participant_id").assign(map=list(data.thickness))
cohort["cocaine"] = cohort.pop("group").map({1: "no", 2: "yes"})

# %%
# The components that replicate
# -----------------------------
# Two components replicate between halves of the cohort. PC1 is red nearly everywhere: it is each
# person's mean thickness. PC2 is regional and bilateral, with its peak at one pole. Areas that are
# not significant are faded.
model = SMFPCA("auto", mesh=data.mesh).fit(cohort)
bootstrap = bootstrap_components(model, cohort)
plotting.plot_components(model, scale="sd", unit="mm", bootstrap=bootstrap)
r = np.corrcoef(model.scores_[:, 0], model.subjects_.global_mean)[0, 1]
print(f"PC1 and the global mean correlate {r:.3f}")

# %%
# Without the global mean
# -----------------------
# ``adjust_global=True`` regresses that mean out. The former PC2 becomes the first component, and
# the next ones contrast one side of the structure with another.
regional = SMFPCA(3, mesh=data.mesh, adjust_global=True).fit(cohort)
plotting.plot_components(regional, scale="sd", unit="mm")

# %%
# Rotation
# --------
# Varimax instead shares the global variation out among more localised components. They are easier
# to name, but 138 people do not determine six of them: none reaches the stability of 0.9, so read
# them as a description of this cohort.
rotated = SMFPCA(6, mesh=data.mesh, rotation="varimax").fit(cohort)
plotting.plot_components(rotated, scale="sd", unit="mm")
print("Stability:", bootstrap_components(rotated, cohort).stability.round(2))

# %%
# Shrinkage, had the cohort been small
# ------------------------------------
# We fit on 30 people and reconstruct the other 108. Shrinkage lowers the error by about 2%. Most
# of the error is variation that five components cannot hold in any case.
for shrinkage in (None, "auto"):
    small = SMFPCA(5, mesh=data.mesh, shrinkage=shrinkage).fit(cohort[:30])
    print(f"shrinkage={shrinkage}: mean squared error {-small.score(cohort[30:]):.4f} mm²")

# %%
# Age and cocaine use, by the scores
# ----------------------------------
# Each variable is adjusted for the other and for sex, which two people lack. Older people have a
# thinner thalamus overall (PC1). Cocaine use goes with a lower score on PC2, by about half a
# standard deviation. These are associations in one cross-sectional cohort.
held = ["age", "cocaine", "sex"]
effects = associate_scores(model, cohort, ["age", "cocaine"], adjust=held)
print(effects[["component_name", "variable", "contrast", "standardized", "p_corrected", "n"]])
plotting.plot_association(model, cohort["cocaine"], "PC2")

# %%
# And by the maps
# ---------------
# The maps relate to both variables. The effect of age is significant on about a sixth of the
# surface. For cocaine use no single vertex is significant, although its effect map resembles PC2:
# the component pools evidence that is too weak at any one place. Neither effect was found to
# depart from the components.
found = associate_maps(model, cohort, ["age", "cocaine"], adjust=held)
print(found.table[["variable", "p_corrected", "significant_share", "partial_significant_share"]])
plotting.plot_map(found.effect_img, title=["Age, per year", "Cocaine use"], label="mm")

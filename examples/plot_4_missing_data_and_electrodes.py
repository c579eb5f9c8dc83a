"""
Missing data and electrodes
===========================

A component is a function on the surface, so subjects need not be observed at the same places.
"""

# %%
# Signal dropout
# --------------
# We simulate 60 maps, and hide a different patch of each by setting it to NaN.
import numpy as np
from nilearn.surface import SurfaceImage

from nilearn_smfpca import SMFPCA, PointSamples, datasets, plotting

data = datasets.make_brainstem(n_samples=60, score_sd=(30, 15))
coords = data.mesh.parts["left"].coordinates
random = np.random.default_rng(0)
centres = random.choice(coords, 60)
holed = np.where(np.linalg.norm(coords - centres[:, None], axis=2) < 15, np.nan, data.X)
print(f"{np.isnan(holed).mean():.0%} of the values are hidden")


def show(maps):
    img = SurfaceImage(data.mesh, {"left": np.transpose(list(maps.values()))})
    plotting.plot_map(img, title=list(maps), views=["lateral", "medial", "anterior", "posterior"])


# %%
# The fit uses what was observed, and ``impute`` fills the missing region. Observed values keep
# their noise.
model = SMFPCA(2, mesh=data.mesh).fit(holed)
filled = model.impute(holed)
show({"Observed": holed[0], "Filled in": filled[0], "Without noise": data.signals[0]})

# %%
# Electrodes
# ----------
# Now each subject has only 30 points of its own, a little off the surface.
subjects = []
for values in data.X:
    near = random.choice(len(coords), 30, replace=False)
    subjects.append(PointSamples(coords[near] + random.normal(0, 0.5, (30, 3)), values[near]))
model = SMFPCA(2, mesh=data.mesh).fit(subjects)

# %%
# No one subject shows the pattern, but together they do.
found = model.components_[0] * np.sign(model.components_[0] @ data.components[0])
show({"First component, from electrodes": found, "Truth": data.components[0]})

# %%
# The components have a value anywhere on the surface, such as at a new electrode.
print(model.evaluate(subjects[0].points[:3]))

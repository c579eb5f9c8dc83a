"""
PCA, pre-smoothing and SM-FPCA
==============================

With few subjects and many vertices, principal components are mostly speckle. One can smooth
the maps first, but must then guess the width. SM-FPCA smooths each component as much as that
component needs.
"""

# %%
# We simulate three weak bumps under noise, on one hemisphere.
import numpy as np
from nilearn.maskers import SurfaceMasker
from nilearn.surface import SurfaceImage

from nilearn_smfpca import SMFPCA, datasets, plotting

data = datasets.make_maps({"left": "fsaverage5"}, "bumps", size=12, noise=0.05, random_state=3)
imgs = SurfaceImage(data.mesh, {"left": data.X.T})

# %%
# ``alpha=0`` is plain PCA, and a masker's smoothing is applied before the decomposition.
models = {"PCA": SMFPCA(alpha=0)}
for fwhm in (4, 50):
    masker = SurfaceMasker(smoothing_fwhm=fwhm, standardize=None)
    models[f"Smoothing by {fwhm} mm, then PCA"] = SMFPCA(alpha=0, mask=masker)
models["SM-FPCA"] = SMFPCA()

# %%
# The third component is the weakest, and shows the differences best. Too little smoothing
# leaves speckle, and too much spreads the bump out.
truth = data.components[2]
maps, titles = [truth], ["Truth"]
for name, model in models.items():
    found = model.fit(imgs).components_[2]
    r = np.corrcoef(found, truth)[0, 1]
    maps.append(np.sign(r) * found)
    titles.append(f"{name}: r = {abs(r):.2f}")
plotting.plot_map(SurfaceImage(data.mesh, {"left": np.transpose(maps)}), title=titles)

# %%
# SM-FPCA found its widths from the data: the weaker the component, the more it is smoothed.
# Pre-smoothing at just the right width does about as well (see :doc:`../accuracy`), but one
# does not know that width.
plotting.plot_selection(models["SM-FPCA"])

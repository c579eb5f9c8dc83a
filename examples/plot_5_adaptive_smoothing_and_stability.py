"""
Adaptive smoothing and stability
================================

Two extensions of the published method: a penalty that spares focal features, and a bootstrap
that says which parts of a component would come back in another sample.
"""

# %%
# Smoothing that adapts
# ---------------------
# We simulate small bumps. One width for the whole surface must either blur them or leave the
# rest noisy.
from nilearn.image import index_img

from nilearn_smfpca import SMFPCA, bootstrap_components, datasets, plotting

data = datasets.make_maps({"left": "fsaverage5"}, "bumps", size=12, noise=0.05, random_state=3)
uniform = SMFPCA(mesh=data.mesh).fit(data.X)
plotting.plot_components(uniform, 2)

# %%
# The adaptive penalty smooths little where the component bends, and much elsewhere.
adaptive = SMFPCA(mesh=data.mesh, penalty="adaptive").fit(data.X)
plotting.plot_components(adaptive, 2)

# %%
plotting.plot_map(index_img(adaptive.local_fwhm_img_, 2), title="Local FWHM (mm)")

# %%
# Stability under resampling
# --------------------------
# Back to the uniform fit. Resampling the subjects gives each vertex a standard error. Keeping
# what exceeds three of them removes most ripples, though with thousands of vertices a few pass
# by chance. The outline allows for that.
result = bootstrap_components(uniform, data.X)
plotting.plot_bootstrap(uniform, result, 2)

# %%
# If two components explain nearly the same variance, any rotation of the pair fits as well,
# and neither should be read alone. ``stability`` shows that.
tied = datasets.make_brainstem(score_sd=(20, 8, 8))
model = SMFPCA(mesh=tied.mesh).fit(tied.X)
print("Separate:", result.stability.round(2))
print("Last two tied:", bootstrap_components(model, tied.X).stability.round(2))

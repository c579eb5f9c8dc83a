"""
The paper's application, on real subjects
=========================================

Lila, Aston and Sangalli asked how the resting-state connectivity of the precuneus varies
among 491 subjects of the Human Connectome Project. We ask the same of the enhanced Nathan Kline
Institute-Rockland sample, which nilearn can download.

.. note::

   This tutorial needs a download, so it is not run when the site is built and shows no
   figures. The test suite runs its code on small simulated files.
"""

# %%
# The data
# --------
# Each subject has one preprocessed time series per hemisphere, on fsaverage5. The files are
# only read when their turn comes.
from pathlib import Path

from nilearn.datasets import fetch_atlas_surf_destrieux, fetch_surf_nki_enhanced

from nilearn_smfpca import SMFPCA, RSFCMapper, bootstrap_components, plotting

nki = fetch_surf_nki_enhanced(n_subjects=40)
subjects = [
    {"left": left, "right": right}
    for left, right in zip(nki.func_left, nki.func_right, strict=True)
]

# %%
# Seed maps
# ---------
# The seed is the left precuneus of the Destrieux atlas, and the band is the paper's. The mean
# map should show the default-mode network: the posterior cingulate, the angular gyri and the
# medial frontal cortex.
mapper = RSFCMapper(
    "G_precuneus",
    atlas=fetch_atlas_surf_destrieux(),
    hemi="left",
    mesh="fsaverage5",
    high_pass=0.009,
    low_pass=0.08,
    t_r=0.645,
    n_jobs=2,
)
maps = mapper.fit_transform(subjects)
model = SMFPCA(n_components=3).fit(maps)
plotting.plot_seed_map(model.mean_img_, mapper, title="Mean map")

# %%
# The modes of variation
# ----------------------
# These series were already smoothed by 6 mm, so their noise is correlated in space: a case for
# K-fold selection, the default, and not for GCV.
plotting.plot_components(model)
plotting.plot_mode(model, 0)

# %%
# Forty subjects are few. See which components are stable before reading them, and whether the
# scores follow age.
plotting.plot_bootstrap(model, bootstrap_components(model, maps))
ids = [Path(path).name.split("_")[0] for path in nki.func_left]
plotting.plot_scores(model, nki.phenotypic.set_index("Subject")["Age"].reindex(ids).to_numpy())

"""
Quick start
===========

How does the connectivity of the precuneus differ between people? We go from resting-state
time series to a few smooth maps that say where it differs, and a score for each subject.
"""

# %%
# The cohort is simulated. Each subject is a ``SurfaceImage`` of vertices by frames; with your
# own data, file names will do.
from nilearn_smfpca import SMFPCA, RSFCMapper, datasets, plotting

cohort = datasets.make_resting_state(n_subjects=30)
print(cohort.imgs[0])

# %%
# One map per subject
# -------------------
# Each vertex is correlated with the seed. A single subject's map is noisy. The medial wall has
# no signal, so it is NaN here and will be left out.
mapper = RSFCMapper(cohort.seed)
maps = mapper.fit_transform(cohort.imgs)
plotting.plot_seed_map(maps[0], mapper, title="The first subject")

# %%
# Smooth components
# -----------------
# The images carry their mesh, and cross-validation chooses each component's smoothing, so
# there is nothing to set. The three sources of variation in the simulation come out in turn.
model = SMFPCA(n_components=3).fit(maps)
plotting.plot_components(model)

# %%
# What a component means
# ----------------------
# Its sign is arbitrary, so read it against the mean. At one end of the first component the
# frontal cortex is hardly connected to the seed; at the other, strongly.
plotting.plot_mode(model, 0)

# %%
# The scores place each subject on these axes. In this simulation age goes with the first.
import pandas as pd

plotting.plot_scores(model, pd.Series(cohort.age, name="Age"))

# %%
# The shares of variance add up to far less than 100%. That is as it should be: the rest is
# vertex-wise noise, which smooth components do not try to explain.
plotting.plot_explained_variance(model)

# %%
# ``model.generate_report().save_as_html("report.html")`` puts such figures on one page, with a
# methods paragraph.

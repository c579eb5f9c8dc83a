"""
Predicting a covariate
======================

Both transformers fit in a scikit-learn pipeline. The components are then learnt from the
training subjects alone, and the smoothing can be tuned for prediction.
"""

# %%
import matplotlib.pyplot as plt
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline

from nilearn_smfpca import SMFPCA, RSFCMapper, datasets, plotting

cohort = datasets.make_resting_state(n_subjects=40, n_frames=60)
pipeline = make_pipeline(RSFCMapper(cohort.seed), SMFPCA(n_components=2), Ridge())
search = GridSearchCV(pipeline, {"smfpca__fwhm": [4, 8, 16]}, cv=4).fit(cohort.imgs, cohort.age)
pd.DataFrame(search.cv_results_)[["param_smfpca__fwhm", "mean_test_score", "std_test_score"]]

# %%
# The width hardly matters here. A score sums over thousands of vertices, which averages the
# noise away; smoothing mostly improves the *map*, and so the reading of what predicts age.
plotting.plot_components(search.best_estimator_["smfpca"], 0)

# %%
# The best score of a search flatters it, since the same folds chose the width. For a fair
# figure, cross-validate the whole search.
predicted = cross_val_predict(search, cohort.imgs, cohort.age, cv=3)
_, axes = plt.subplots(figsize=(4, 4), layout="constrained")
axes.scatter(cohort.age, predicted)
axes.axline((45, 45), slope=1, color="0.5")
axes.set(xlabel="Simulated age", ylabel="Predicted age")
plt.show()

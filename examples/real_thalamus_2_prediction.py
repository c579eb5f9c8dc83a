"""
Predict age from thickness and curvature
========================================

Each measure of the real thalamus gets components of its own, and a ridge regression takes the
scores of both. A grid search chooses the smoothing, and an outer cross-validation measures the
error on people that neither the components nor the search have seen.
"""

# %%
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nilearn_smfpca import SMFPCA, datasets

data = datasets.fetch_sudmex_thalamus()
maps = pd.DataFrame({"thickness": list(data.thickness), "curvature": list(data.curvature)})
age = data.participants.age.dropna()
maps = maps.loc[age.index]

smfpca = SMFPCA(8, mesh=data.mesh, fwhm=4, outliers="ignore")
both = ColumnTransformer([(name, smfpca, name) for name in maps])
pipeline = make_pipeline(both, StandardScaler(), RidgeCV(alphas=[1, 10, 100, 1000]))
grid = {"columntransformer__thickness__fwhm": [2, 6], "columntransformer__curvature__fwhm": [2]}
search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_mean_absolute_error")

# %%
# The result is a modest one. In these adults, the maps predict age hardly better than the mean
# age does, although age is significantly related to the first component.
folds = KFold(4, shuffle=True, random_state=0)
for name, estimator in {"The mean age": DummyRegressor(), "Both measures": search}.items():
    predicted = cross_val_predict(estimator, maps, age, cv=folds)
    print(f"{name}: mean absolute error {(predicted - age).abs().mean():.1f} years")

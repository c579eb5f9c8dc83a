"""Simulated time series -> RSFCMapper -> SMFPCA, with pictures and a report.

Usage: python examples/demo.py [output folder]
"""

import sys
from pathlib import Path

import pandas as pd

from nilearn_smfpca import SMFPCA, RSFCMapper, datasets, plotting

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo_output")
folder.mkdir(parents=True, exist_ok=True)

print("Simulating 30 resting-state runs on fsaverage5")
cohort = datasets.make_resting_state(n_subjects=30)
mapper = RSFCMapper(cohort.seed)
model = SMFPCA(n_components=3, verbose=1).fit(mapper.fit_transform(cohort.imgs))
for rank, (share, width) in enumerate(
    zip(model.explained_variance_ratio_, model.fwhm_, strict=True), start=1
):
    print(f"Component {rank}: {share:.1%} of variance explained, FWHM {width:.1f} mm")

plotting.plot_seed_map(model.mean_img_, mapper, title="Mean map", output_file=folder / "mean.png")
plotting.plot_components(model, output_file=folder / "components.png")
report = model.generate_report("A simulated cohort", covariate=pd.Series(cohort.age, name="Age"))
report.save_as_html(folder / "report.html")
print(f"Saved mean.png, components.png and report.html in {folder}")

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import index_img
from numpy.testing import assert_allclose

from benchmarks import holes, real
from benchmarks.plain_cleaning import plain_seed_map, scrubbed
from nilearn_smfpca import (
    SMFPCA,
    RSFCMapper,
    Run,
    associate_scores,
    bootstrap_components,
    load_surface_image,
    region_table,
)
from nilearn_smfpca.connectivity.confounds import load_confounds
from nilearn_smfpca.inputs.geometry import as_geometry
from tests import dense
from tests.connectivity.test_mapper import cleaned_with_seed, fisher_z
from tests.dense import flat


def both(folder, pattern):
    return {side: next(folder.glob(pattern.format(side[0]))) for side in ("left", "right")}


@pytest.fixture(scope="module")
def resting(data_dir):
    img = load_surface_image(both(data_dir, "brainspace_rest/*.{}h.mgz"), "fsaverage5")
    atlas = load_surface_image(both(data_dir, "parcellations/{}h.aparc-a2009s*"), "fsaverage5")
    return img, atlas, next(data_dir.glob("brainspace_rest/*confounds.txt"))


def test_thalamus_thickness(data_dir):
    mesh = both(data_dir, "sudmex_subcortical/thalamus_{}*t.surf.gii")
    maps = both(data_dir, "sudmex_subcortical/thalamus_{}*_thickness.func.gii")
    model, plain = (SMFPCA(mesh=mesh, alpha=alpha).fit(maps) for alpha in (None, 0))
    assert np.all((model.fwhm_ > 1) & (model.fwhm_ < 10))
    assert_allclose(model.explained_variance_ratio_, plain.explained_variance_ratio_, rtol=0.1)
    assert abs(np.corrcoef(model.scores_[:, 0], plain.scores_[:, 0])[0, 1]) > 0.99
    a, b, _ = as_geometry(mesh).joined.faces.T
    roughness = [np.std(m.components_[:, a] - m.components_[:, b], axis=1) for m in (model, plain)]
    assert np.all(roughness[0] < roughness[1])


def test_precuneus_windows_show_the_default_mode_network(resting):
    img, atlas, _ = resting
    windows = [index_img(img, slice(start, start + 120)) for start in range(0, 533, 28)]
    mapper = RSFCMapper("G_precuneus", atlas=atlas, hemi="left", detrend=True)
    model = SMFPCA().fit(mapper.fit_transform(windows))
    assert model.scores_.shape == (20, 3)
    assert (~flat(model.mask_img_)).sum() == 888 + 881
    assert 0.3 < model.explained_variance_ratio_.sum() < 1

    def level(name):
        return model.mean_[flat(RSFCMapper(name, atlas=atlas, hemi="both").fit().seed_img_)].mean()

    default_mode = map(
        level, ["G_cingul-Post-dorsal", "G_pariet_inf-Angular", "G_and_S_cingul-Ant"]
    )
    assert min(default_mode) > 0.1 + max(map(level, ["S_central", "S_calcarine"]))


@pytest.mark.parametrize("censored", [[], [0, 1, 100, 101, 102, 400]])
@pytest.mark.parametrize("detrend", [False, True])
def test_the_real_run_equals_nilearn(resting, censored, detrend):
    img, atlas, confounds = resting
    kept = np.setdiff1d(np.arange(652), censored)
    options = {"detrend": detrend, "low_pass": 0.08, "high_pass": 0.009, "t_r": 1.0}
    mapper = RSFCMapper(30, atlas=atlas, hemi="left", output="array", **options)
    found = mapper.fit_transform([Run(img, confounds, kept)])[0]
    series, seed = flat(img).T.astype(float), (flat(atlas) == 30) & (np.arange(20484) < 10242)
    some = series.any(axis=0) & (seed | (np.arange(20484) % 20 == 0))
    # Column 27 is a linear trend. After detrending, nilearn would regress out its rounding errors.
    columns = np.delete(np.loadtxt(confounds), [27] * detrend, axis=1)
    options |= {"confounds": columns, "sample_mask": kept}
    assert_allclose(
        found[some], fisher_z(cleaned_with_seed(series[:, some], seed[some], **options)), atol=1e-6
    )


def test_the_real_run_through_scrubbing_a_band_pass_and_smfpca(resting, rng):
    img, atlas, confounds = resting
    series, confounds = flat(img).T, np.delete(np.loadtxt(confounds), 26, axis=1)
    cleaning = {"detrend": True, "low_pass": 0.08, "high_pass": 0.009, "t_r": 1.0}
    mapper = RSFCMapper("G_precuneus", atlas=atlas, hemi="left", fisher_z=False, **cleaning).fit()
    seed, cortex = flat(mapper.seed_img_), series.any(axis=0)
    some, maps = cortex & (np.arange(20484) % 20 == 0), []
    for start in range(0, 353, 50):
        window, kept = slice(start, start + 300), scrubbed(300, rng)
        spiked = series[window] + 10 * series.std(axis=0) * rng.normal(size=(300, 1))
        spiked[kept] = series[window][kept]
        run = Run(as_geometry("fsaverage5").image(spiked), confounds[window, :6], kept)
        maps += mapper.transform([run])
        mean = series[window, seed & cortex].mean(axis=1, dtype=float)
        expected = plain_seed_map(series[window, some], mean, run.confounds, kept, **cleaning)
        assert_allclose(flat(maps[-1])[some], expected, atol=1e-6)
    model = SMFPCA(2, cv=4).fit(maps)
    assert (flat(model.mask_img_) == cortex).all()
    assert model.mean_[seed].mean() > 0.2 + model.mean_[cortex].mean()


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("share", [None, 0.2])
def test_holes_are_filled_better_than_by_interpolation_and_iterated_pca(share):
    X, geometry = real.load("caudate", "left")
    errors = holes.imputation_errors(X[:70], geometry, holes.hide(geometry, 70, share), fwhm=4)
    assert min(errors, key=errors.get) == "impute"


@pytest.mark.usefixtures("data_dir")
def test_a_sharp_real_mean_is_not_blurred():
    X, geometry = real.load("thalamus", "left")
    rebuilt = SMFPCA(mesh=geometry.polymesh(), fwhm=4).fit(X[:30]).reconstruct(X[:30])
    errors = [np.std(each.mean(axis=0) - X[30:].mean(axis=0)) for each in (rebuilt, X[:30])]
    assert errors[0] < 1.01 * errors[1]


REFUSED = {"ptseries": "parcellated CIFTI", "RSN-networks": "CIFTI-1", ".npz": "not in a known"}
TEXT = ("SOURCES", "LICENSE", "README", ".json")


def expected_values(path):
    """Read with nibabel alone: values as (vertices, maps), and the vertices of a hemisphere."""
    if path.suffix == ".nii":
        with path.open("rb") as stream:
            header = nib.Nifti2Header.from_fileobj(stream, check=False)
            values = np.array(header.data_from_fileobj(stream)).reshape(header["dim"][5:7]).T
        return values[header.extensions[0].get_content().get_axis(1).surface_mask], 32492
    if path.suffix == ".label":
        return np.isin(np.arange(163842), nib.freesurfer.read_label(path)), 163842
    if ".gii" in path.name:
        values = np.column_stack([array.data for array in nib.load(path).darrays])
    elif path.suffix == ".mgz":
        values = np.asarray(nib.load(path).dataobj).squeeze()
    elif path.suffix == ".annot":
        values = nib.freesurfer.read_annot(path)[0]
    else:
        values = nib.freesurfer.read_morph_data(path)
    return values, len(values)


def test_every_file_loads_or_gets_its_message(data_dir):
    paths = [p for p in sorted(data_dir.glob("*/*")) if not any(word in p.name for word in TEXT)]
    paths = [p for p in paths if p.suffix not in (".rds", ".zip")]  # archives, not images
    assert len(paths) > 50
    for path in paths:
        if message := next((text for key, text in REFUSED.items() if key in path.name), None):
            with pytest.raises(ValueError, match=f"{path.name} is.* {message}"):
                load_surface_image(path, "fsaverage5")
        elif path.name == "participants.tsv":
            with pytest.raises(ValueError, match="line 2 has 'sub-001'"):
                load_confounds(path, 138)
        elif path.suffix in (".tsv", ".txt"):
            table = np.genfromtxt(path, skip_header=path.suffix == ".tsv")
            varying = table[:, np.fmax.reduce(table) > np.fmin.reduce(table)]
            assert_allclose(load_confounds(path, len(table))[1:], varying[1:])
        elif ".surf." in path.name:
            assert_allclose(as_geometry(path).joined.coords, nib.load(path).darrays[0].data)
        else:
            expected, count = expected_values(path)
            mesh = (np.resize(dense.sheet(2, 2)[0], (count, 3)), [[0, 1, 2]])
            found = flat(
                load_surface_image(
                    path, {"left": mesh, "right": mesh} if path.suffix == ".nii" else mesh
                )
            )
            if path.suffix == ".nii":  # the wall is absent from the file
                found, expected = (each[np.nan_to_num(each) != 0] for each in (found, expected))
            assert_allclose(found.squeeze(), expected.squeeze(), err_msg=path.name)


def sudmex_study(folder, structure):
    """Run the tutorial's study on both sides of one structure."""
    mesh = both(folder, structure + "_{}*t.surf.gii")
    maps = flat(load_surface_image(both(folder, structure + "_{}*_thickness.func.gii"), mesh)).T
    cohort = pd.read_csv(folder / "participants.tsv", sep="\t", index_col=0).assign(map=list(maps))
    cohort = cohort.astype({"group": "category", "sex": "category"})
    model = SMFPCA("auto", mesh=mesh, outliers="exclude").fit(cohort)
    effects = associate_scores(model, cohort, ["age", "group"], adjust=["sex"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unstable components")
        bootstrap = bootstrap_components(model, cohort)
    y = as_geometry(mesh).joined.coords[:, 2]
    thirds = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
    return model, cohort, effects, bootstrap, region_table(model, thirds, bootstrap=bootstrap)


def test_a_whole_study_of_the_thalami(data_dir):
    model, cohort, effects, bootstrap, regions = sudmex_study(
        data_dir / "sudmex_subcortical", "thalamus"
    )
    assert 1 <= model.n_components_ <= 4
    assert not model.subjects_.flagged.any()
    assert bootstrap.stability[0] > 0.95
    assert regions.query("component == 0").significant.min() > 0.5
    # Older subjects' thalami are thinner, which the plain mean thickness shows too.
    first = effects.query("component == 0 and variable == 'age'").iloc[0]
    assert first.p_corrected < 0.05
    assert first.effect * model.components_[0].mean() < 0
    assert cohort.age.corr(cohort["map"].map(np.mean)) < -0.15

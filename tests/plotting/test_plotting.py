import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from nilearn_smfpca import SMFPCA, RSFCMapper, bootstrap_components, datasets, plotting
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs.geometry import Geometry
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:Unstable components")  # of such a small cohort


@pytest.fixture
def model(brain):
    return SMFPCA(2).fit(brain.imgs)


def texts(figure):
    return [text.get_text() for text in figure.texts]


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)


def coloured(figure):
    """Count the pixels that are clearly red or blue."""
    image = pixels(figure)
    return np.sum(np.abs(image[..., 0] - image[..., 2]) > 60)


def centre_colours(figure):
    """Name the colour at the centre of each surface panel, as it is rendered."""
    image, names = pixels(figure)[::-1], []
    for axes in figure.axes:
        if axes.name == "3d":
            x, y = axes.bbox.get_points().mean(axis=0).astype(int)
            red, _, blue = image[y, x]
            names.append("grey" if abs(red - blue) < 5 else "red" if red > blue else "blue")
    return names


@pytest.mark.parametrize("mirror", [1, -1])
def test_left_right_lateral_and_medial_are_what_they_claim(brain, mirror):
    x = brain.geometry.joined.coords[:, 0]
    values = np.select([x < -12, x < 0, x < 12], [1.0, np.nan, np.nan], -1.0)
    geometry = Geometry(
        {s: Mesh(m.coords * [mirror, 1, 1], m.faces) for s, m in brain.geometry.parts.items()}
    )
    figure = plotting.plot_map(geometry.image(values))
    assert texts(figure)[1:] == ["left lateral", "left medial", "right medial", "right lateral"]
    assert centre_colours(figure) == ["red", "grey", "grey", "blue"]


def test_views_of_a_lone_structure_in_another_space_are_named_by_axis(brain):
    left = brain.geometry.parts["left"]
    img = Geometry({"left": Mesh(left.coords + 128, left.faces)}).image(left.coords[:, 0] + 12)
    figure = plotting.plot_map(img)
    assert texts(figure)[1:] == ["left, from -x", "left, from +x"]
    assert centre_colours(figure) == ["blue", "red"]


def test_components(model, tmp_path):
    before = model.mean_img_.mesh.parts["left"].coordinates
    figure = plotting.plot_components(model, output_file=tmp_path / "a.pdf")
    share, width = model.explained_variance_ratio_[1], model.fwhm_[1]
    assert f"PC2: {share:.1%} of variance, FWHM {width:.3g}" in texts(figure)
    low, high = figure.axes[-1].get_ylim()
    assert low == -high
    assert (tmp_path / "a.pdf").stat().st_size > 1000
    assert centre_colours(plotting.plot_components(model, 0))[1:3] == ["grey", "grey"]
    assert_allclose(model.mean_img_.mesh.parts["left"].coordinates, before)
    with pytest.raises(ValueError, match="0 to 1"):
        plotting.plot_components(model, 2)


def test_a_flat_mesh_is_seen_from_above(rng):
    model = SMFPCA(1, mesh=dense.sheet(8, 6), fwhm=50).fit(rng.normal(size=(9, 48)))
    assert centre_colours(plotting.plot_components(model)) == ["red"]


def test_the_mode_spans_two_standard_deviations(model, brain):
    extremes = model.inverse_transform(np.outer([-2, 2], [model.scores_[:, 0].std(ddof=1), 0]))[
        :, brain.cortex
    ]
    assert_allclose(plotting.plot_mode(model).axes[-1].get_ylim(), [extremes.min(), extremes.max()])


def test_the_bootstrap_threshold_hides_vertices(model, brain):
    result = bootstrap_components(model, brain.imgs, n_resamples=10)
    shown, hidden = (plotting.plot_bootstrap(model, result, 0, threshold=t) for t in (0, 1e9))
    assert set(centre_colours(hidden)) == {"grey"}
    assert coloured(shown) > 10 * coloured(hidden)  # which is that of the colour bar


def test_the_seed_is_outlined_on_its_own_side(rest):
    mapper = RSFCMapper(rest.seed).fit(rest.imgs)
    image = pixels(plotting.plot_seed_map(mapper.transform(rest.imgs)[0], mapper))
    is_green = image[..., 1] - image[..., [0, 2]].max(axis=2) > 150
    assert 20 < is_green.sum() == is_green[:, : image.shape[1] * 45 // 100].sum()


def test_nilearns_arguments_units_and_outlines(model, brain):
    figure = plotting.plot_components(model, 0, cmap="Greens", vmin=0, vmax=0.2, title="A $b")
    assert (figure.axes[-1].get_ylim(), texts(figure)[0]) == ((0, 0.2), "A $b")
    plain = plotting.plot_components(model, 0)
    assert coloured(figure) < 0.01 * coloured(plain)
    assert coloured(plotting.plot_components(model, 0, threshold="80%")) < coloured(plain) / 2
    in_units = plotting.plot_components(model, 0, scale="sd", unit="mm").axes[-1]
    sd = model.scores_[:, 0].std(ddof=1)
    assert_allclose(in_units.get_ylim(), sd * np.array(plain.axes[-1].get_ylim()))
    assert in_units.get_ylabel() == "mm per SD of the score"
    bootstrap = bootstrap_components(model, brain.imgs, n_resamples=30)
    outlined = plotting.plot_components(model, 0, bootstrap=bootstrap)
    assert np.sum(pixels(outlined).max(axis=2) < 30) > 300 + np.sum(pixels(plain).max(axis=2) < 30)


def test_resolution_vector_formats_and_no_facets(brain, tmp_path):
    left = Geometry({"left": brain.geometry.parts["left"]})
    img = left.image(left.joined.coords[:, 1] + 20)
    options = {"views": ["lateral"], "cmap": "gray", "bg_map": np.zeros(162)}
    figure = plotting.plot_map(img, output_file=tmp_path / "a.png", dpi=600, **options)
    image = plt.imread(tmp_path / "a.png")[..., 0]
    assert image.shape[1] == pytest.approx(600 * figure.get_figwidth(), abs=1)
    # A linear function is drawn as a ramp, where a triangle spans some 150 pixels.
    assert np.abs(np.diff(image[len(image) // 2, 200:1200])).max() < 2.5 / 255
    plotting.plot_map(img, output_file=tmp_path / "a.svg", dpi=50, **options)
    assert "<image" in (tmp_path / "a.svg").read_text()
    assert [each.get_text() for each in figure.axes[0].texts] == ["P", "S"]


def test_a_stray_vertex_sets_no_colour_scale(brain):
    for stray in (-0.002, -9999):
        values = np.r_[stray, np.linspace(1.5, 3.5, 323)]
        low, high = plotting.plot_map(brain.geometry.image(values)).axes[-1].get_ylim()
        assert -0.01 < low <= 1.5
        assert high == 3.5


def test_scores_are_matched_by_id_and_flagged_subjects_named(brain):
    table = pd.DataFrame({"map": list(brain.X), "age": brain.y}).rename("s{}".format)
    table.at["s4", "map"] = 1000 * brain.X[4]
    with pytest.warns(UserWarning, match="flagged as outliers"):
        model = SMFPCA("auto", mesh=brain.mesh, outliers="exclude").fit(table)
    figure = plotting.plot_scores(model, ["_control", "patient"] * 12)
    assert [each.get_text() for each in figure.legends[0].texts] == ["_control", "patient"]
    assert [each.get_text() for each in figure.axes[0].texts] == ["s4 (off scale)"]
    axes = plotting.plot_association(model, table.age[::-1]).axes[0]
    expected = np.delete(np.c_[brain.y, model.scores_[:, 0]], 4, axis=0)
    assert_allclose(axes.collections[0].get_offsets(), expected)
    assert_allclose(
        plotting.plot_reproducibility(model).axes[0].lines[0].get_ydata(), model.reproducibility_
    )
    codes = pd.Series(np.r_[np.nan, 1 + np.arange(len(table) - 1) % 2], table.index)
    ticks = plotting.plot_association(model, codes).axes[0].get_xticklabels()
    assert [each.get_text() for each in ticks] == ["1", "2"]


def test_charts(model, brain):
    bars = plotting.plot_explained_variance(model).axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], 100 * model.explained_variance_ratio_)
    assert [axes.lines[1].get_xdata()[0] for axes in plotting.plot_selection(model).axes] == list(
        model.fwhm_
    )
    dots = plotting.plot_scores(model, pd.Series(brain.y, name="age")).axes[0].collections[0]
    assert_allclose(dots.get_offsets(), model.scores_)
    assert_allclose(dots.get_array(), brain.y)
    figure = plotting.plot_scores(model, ["a", "b", None] * 8, components=1)
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "b"]
    with pytest.raises(ValueError, match="smoothing was fixed"):
        plotting.plot_selection(SMFPCA(alpha=1).fit(brain.imgs))


def test_the_interactive_view(model):
    assert "PC2" in plotting.view_component(model, 1, hemi="right").get_standalone()


def test_the_names_of_flagged_subjects_do_not_overlap(small):
    X = np.vstack([small.X, np.tile(small.X[0], (12, 1))])
    figure = plotting.plot_scores(SMFPCA(2, mesh=small.mesh, outliers="ignore").fit(X))
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) >= 12
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_long_ids_leave_room_for_the_points():
    data = datasets.make_sphere()
    data.X[0] *= 40
    ids = [f"sub-NDARINV{i:08}_ses-baselineYear1Arm1" for i in range(50)]
    with pytest.warns(UserWarning, match="outliers"):
        model = SMFPCA(2, mesh=data.mesh, fwhm=0.3, outliers="exclude").fit(
            pd.DataFrame({"map": list(data.X)}, ids)
        )
    figure = plotting.plot_scores(model, ["healthy control", "bipolar disorder"] * 25)
    figure.canvas.draw()
    assert figure.axes[0].get_position().width > 1 / 3

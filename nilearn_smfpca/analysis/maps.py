"""Whether the maps relate to a variable anywhere, and where."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import AnyArray, FloatArray, RandomLike
from nilearn_smfpca.analysis.associations import SIGNIFICANT, null_of_scores, ordinary_test
from nilearn_smfpca.analysis.draws import Draws, draw, seed_of, share_reaching
from nilearn_smfpca.analysis.terms import Sample
from nilearn_smfpca.analysis.vertexwise import VertexTest
from nilearn_smfpca.core.dataset import selection
from nilearn_smfpca.decomposition import SMFPCA, cohort_of, fit_of
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fem.smoother import Regression, Smoother, alpha_for_width
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.params import check_smoothing
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.covariates import as_names
from nilearn_smfpca.runtime.progress import progress_bar, with_progress
from nilearn_smfpca.runtime.threads import count_threads, parallel_map, slices, threads

_NARROWEST, _BROADEST = 4, 0.3  # in spacings of the vertices, and of the root of a piece's area
_ROWS_AT_ONCE, _TYPICAL_VERTICES = 64, 500
_SKEWED_WEIGHTS = 0.05


@dataclass(frozen=True, repr=False)
class MapAssociations:
    """What :func:`associate_maps` returns; its attributes are described there."""

    table: pd.DataFrame
    effect_img: SurfaceImage
    p_img: SurfaceImage
    partial_effect_img: SurfaceImage
    partial_p_img: SurfaceImage

    def __repr__(self) -> str:
        return f"<MapAssociations>\n{self.table}"


def associate_maps(
    model: SMFPCA,
    cohort: pd.DataFrame,
    tested: str | Sequence[str],
    *,
    adjust: str | Sequence[str] = (),
    groups: str | None = None,
    fwhm: ArrayLike | None = None,
    n_permutations: int = 1000,
    random_state: RandomLike = 0,
) -> MapAssociations:
    """Test whether the maps relate to each variable, within the components or outside them.

    One p value covers three kinds of test: of the scores, of each vertex, and of each vertex with
    the scores held fixed. The last removes the main variation between people, and so finds
    regional effects that the others miss. Vertices are tested at several smoothing widths. The
    terms, subjects and groups are those of :func:`associate_scores`.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    cohort : DataFrame
        A cohort table with its maps, which must be on the mesh's vertices.
    tested : str or list of str
        Columns of numbers or of labels, or terms such as "age:group". Each has its own regression.
    adjust : str or list of str, default=()
        Columns or terms to hold fixed, besides those that the model was adjusted for.
    groups : str, default=None
        A column of families. By default the model's own groups, or else each person's visits.
    fwhm : float or list of float, default=None
        The smoothing widths, in mesh units. By default none, and three from four spacings of the
        vertices to 0.3 times the square root of a hemisphere's area.
    n_permutations : int, default=1000
        The number of permutations. The smallest p is one over this number.
    random_state : int, RandomState or None, default=0
        Seeds the permutations.

    Returns
    -------
    result : object
        With a ``table``, and four images that have a column for each variable:

        - ``table``, with a row per ``variable``: ``p``, that the maps relate to it anywhere;
          ``p_corrected``, over the variables; ``n``; the ``contrast``; the ``significant_share``
          and ``partial_significant_share`` of the area, at p < 0.05; and the ``fwhm`` and
          ``partial_fwhm`` at which the evidence was strongest.
        - ``effect_img``: the change per unit or contrast, in the data's unit, at the narrowest
          width. For more than two levels it is the range of their effects. With ``adjust_scale``
          the unit is that of the typical level.
        - ``p_img``, corrected over vertices and widths. A small p means an effect at the vertex or
          within a kernel's width of it.
        - ``partial_effect_img`` and ``partial_p_img``: the same with the scores held fixed. They
          show where the effect departs from the components, not where it is non-zero.

        Where a vertex was cut out, or lacks the subjects to tell, the effect is 0 and p is 1.

    See Also
    --------
    associate_scores : Tell which components relate to a variable.

    References
    ----------
    Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust testing in generalized linear models by
    sign flipping score contributions. Journal of the Royal Statistical Society B, 82(3), 841-864.

    Examples
    --------
    >>> import pandas as pd
    >>> from nilearn_smfpca import SMFPCA, associate_maps, datasets
    >>> data = datasets.make_sphere()
    >>> data.X[25:, :20] += 0.2
    >>> cohort = pd.DataFrame({"map": list(data.X), "group": ["a"] * 25 + ["b"] * 25})
    >>> model = SMFPCA(2, mesh=data.mesh).fit(cohort)
    >>> (associate_maps(model, cohort, "group").table.p < 0.05).tolist()
    [True]
    """
    fit, seed = fit_of(model), seed_of(n_permutations, random_state)
    variables = list(dict.fromkeys(as_names(tested, "tested")))
    surface, widths = Surface.of(fit.preprocessor.mesh), check_smoothing(fwhm, "fwhm")
    widths = _default_widths(surface) if widths is None else np.unique(widths)
    with threads(count_threads(model.n_jobs)):
        sample, values, unit = _read(model, cohort, variables, adjust, groups)
        terms = [sample.term(name) for name in variables]
        some = values[:, :: 1 + values.shape[1] // _TYPICAL_VERTICES]
        tests = [VertexTest(sample, term, some, kind) for term in terms for kind in (False, True)]
        draws = partial(draw, sample.families, n_permutations, seed, any(map(_is_skewed, tests)))
        effects, observed, nulls = _test_vertices(
            values, surface, tests, widths, draws, model.verbose
        )
    is_known = np.array([np.isfinite(each[0]) for each in effects])
    p = np.where(
        is_known,
        list(map(share_reaching, nulls, (_localised(each, surface.mesh) for each in observed))),
        1,
    )
    null = nulls.reshape(len(terms), 2, *nulls.shape[1:]).max(axis=1)
    for term, own in zip(terms, null, strict=True):
        ordinary_test(sample, term)
        of_scores = null_of_scores(sample, term, draws(), n_permutations).max(axis=0)
        np.maximum(own, _standardized(of_scores, of_scores), out=own)

    table = pd.DataFrame({"variable": variables, "p": [share_reaching(n, n[0, 0]) for n in null]})
    table["p_corrected"] = share_reaching(null.max(axis=0), null[:, 0, 0])
    table["n"], table["contrast"] = [t.rows.sum() for t in terms], [t.contrast for t in terms]
    table.attrs = sample.description | {"n_permutations": n_permutations, "fwhm": widths.tolist()}
    table.attrs["variances"] = fit.components.variances.tolist()  # a report checks them
    effects = [smoothed(each * unit, surface, widths[0]) for each in effects]
    ranges = [e[0] if len(e) == 1 else np.ptp(np.r_[e, 0 * e[:1]], axis=0) for e in effects]
    effect = np.nan_to_num(ranges)
    areas, images = surface.vertex_areas if surface.area else None, []
    for prefix, rows in (("", np.s_[::2]), ("partial_", np.s_[1::2])):
        table[f"{prefix}significant_share"] = np.average(p[rows] < SIGNIFICANT, 1, areas)
        table[f"{prefix}fwhm"] = widths[observed[rows].max(axis=2).argmax(axis=1)]
        images += [fit.image(effect[rows]), fit.geometry.image(spread(p[rows], fit.used, 1))]
    return MapAssociations(table, *images)


def smoothed(maps: AnyArray, surface: Surface, fwhm: float) -> AnyArray:
    """Smooth rows of maps by the kernel of the penalty. NaN stays, and does not count."""
    solve, is_known = _smoother(surface, fwhm).solve, np.isfinite(maps)
    if is_known.all():
        return solve(maps)
    return solve(np.nan_to_num(maps)) / np.where(is_known, solve(1.0 * is_known).clip(0.1), np.nan)


def _smoother(surface: Surface, fwhm: float) -> Smoother:
    ones = np.ones(surface.mesh.n_vertices)
    regression = Regression(surface, selection(ones > 0), ones, shared=True)
    return regression.smoother(float(alpha_for_width(np.array(fwhm), regression.density)))


def _default_widths(surface: Surface) -> FloatArray:
    if not surface.area:
        return np.zeros(1)
    narrowest = _NARROWEST * np.sqrt(surface.area / surface.mesh.n_vertices)
    broadest = _BROADEST * np.sqrt(np.bincount(surface.mesh.pieces, surface.vertex_areas).max())
    return np.r_[0, np.geomspace(min(narrowest, broadest / 2), broadest, 3)]


def _read(
    model: SMFPCA, table: pd.DataFrame, variables: list[str], adjust: object, groups: object
) -> tuple[Sample, AnyArray, FloatArray]:
    """Return who is tested, their centred maps on the fitted surface, and the unit of those."""
    if not data_columns(table):
        raise ValueError(
            "associate_maps needs a cohort table with its maps, as from load_cohort. To add an "
            "array or images to a table, use table.assign(map=list(X))."
        )
    fit, cohort = fit_of(model), cohort_of(model, table)
    if cohort.points is not None:
        raise ValueError(
            "associate_maps needs maps on the mesh's vertices, and not PointSamples or locations. "
            "Use associate_scores for those."
        )
    sample = Sample.of(model, table, variables, adjust, groups, cohort)
    values = np.empty((len(sample.rows), fit.used.sum()), np.float32)
    found = fit.components  # in units of about the largest deviation, single precision serves
    size = max(found.residuals[fit.included].max(), fit.score_sd[0] * found.functions[0].max())
    for part in with_progress("[vertices] block", slices(len(values), _ROWS_AT_ONCE)):
        rows = sample.rows[part]
        dataset = fit.dataset(cohort.only(np.isin(np.arange(len(table)), rows)), is_lenient=True)
        at_vertices = np.asarray(dataset.values)[np.argsort(np.argsort(rows))][:, dataset.used]
        values[part] = (at_vertices - found.offsets[0]) / size
    masker = fit.preprocessor.masker
    scale = np.ones(1) if masker is None or masker.scale is None else masker.scale[fit.used]
    return sample, values, size * scale


def _is_skewed(test: VertexTest) -> bool:
    """Tell whether skewed maps would skew the statistic. In a balanced design they do not."""
    cubes = np.einsum("ia,ib,ic->abc", test.weights, test.weights, test.weights)
    return bool(np.linalg.norm(cubes) > _SKEWED_WEIGHTS * np.linalg.norm(test.weights) ** 3)


def _test_vertices(
    values: AnyArray,
    surface: Surface,
    tests: list[VertexTest],
    widths: FloatArray,
    draws: Callable[[], Iterator[Draws]],
    verbose: int,
) -> tuple[list[FloatArray], FloatArray, FloatArray]:
    """Return the effects, the statistics by width and vertex, and each draw's largest statistic.

    Complete maps are smoothed once for all tests. Otherwise each test fills the missing values with
    what its own null hypothesis predicts, so that smoothing cannot turn them into an effect.
    """
    has_holes, maps = bool(np.isnan(values.sum())), np.zeros_like(values)
    source = np.zeros_like(values) if has_holes else values
    observed, effects = np.empty((len(tests), len(widths), values.shape[1])), []
    nulls: dict[int, FloatArray] = {}
    steps = sorted(product(range(len(tests)), range(len(widths))), key=lambda s: s[not has_holes])

    def smooth(smoother: Smoother, rows: slice) -> None:
        maps[rows] = smoother.solve(source[rows])

    with progress_bar("[vertices] test", len(steps), verbose) as bar:
        for index, place in steps:
            test = tests[index]
            if place == 0:
                effects.append(test.residuals(values, source if has_holes else None))
            if has_holes or index == 0:
                smoother = _smoother(surface, widths[place]).in_single_precision()
                parallel_map(partial(smooth, smoother), slices(len(maps), _ROWS_AT_ONCE))
            batches = (test.statistics(maps, each) for each in draws())
            own, first = next(batches)
            null = np.hstack([first, *(largest for _, largest in batches)])
            null[:, 0] = null[0, 0]  # which the kinds round differently
            observed[index, place] = _standardized(own, null)
            nulls[index] = np.maximum(nulls.get(index, -np.inf), _standardized(null, null))
            bar.update()
    return effects, observed, np.array(list(nulls.values()))


def _localised(observed: FloatArray, mesh: Mesh) -> FloatArray:
    """Take the largest statistic over the widths, but let no kernel spread a narrower effect.

    A cluster is passed over if a narrower width has stronger evidence inside it. That only raises
    p values, and never the smallest.
    """
    largest = observed[0].copy()
    for own in observed[1:]:
        both = pd.DataFrame({"own": own, "narrower": largest})[own > 0]
        peaks = both.groupby(mesh.restrict(own > 0).pieces).transform("max")
        kept = both.index[peaks.own > peaks.narrower]
        largest[kept] = np.maximum(largest, own)[kept]
    return largest


def _standardized(values: FloatArray, null: FloatArray) -> FloatArray:
    """Put the largest statistics of different tests on one scale, by two of their quantiles."""
    median, high = np.quantile(null, [0.5, 0.9])
    return (values - median) / (high - median or np.inf)

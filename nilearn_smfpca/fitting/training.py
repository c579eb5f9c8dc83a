"""Learn from the training cohort which part of the surface is fitted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nilearn_smfpca._checks import in_python, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.core.dataset import Columns, Samples, Values, keep_rows, selection
from nilearn_smfpca.core.harmonization import (
    divided,
    learn_scales,
    level_sizes,
    onto_vertices,
    regress_by_point,
    regress_smoothly,
    typical_level,
)
from nilearn_smfpca.core.mean import Mean
from nilearn_smfpca.core.problem import Problem
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.adjusting import (
    Adjustment,
    Scaling,
    adjusted_columns,
    compare_levels,
    covariates_of,
)
from nilearn_smfpca.fitting.base import SMFPCABase
from nilearn_smfpca.fitting.extent import Extent
from nilearn_smfpca.fitting.layout import Layout, restrict_basis
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import Coding
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.masks import MaskLike, Preprocessing, unwrap_masker
from nilearn_smfpca.inputs.points import as_points, project


@dataclass(frozen=True)
class Training:
    """The problem for the core, and what was taken out of the maps to make it."""

    layout: Layout
    problem: Problem
    constants: FloatArray  # the values of the features that were cut out
    adjustment: Adjustment | None = None
    mean: Mean | None = None  # if the adjustment removed it


def set_up(cohort: Cohort, extent: Extent, given: SMFPCABase) -> Training:
    """Apply a masker's settings, regress out the covariates, and cut out what does not vary."""
    _check_welded(extent.geometry)
    values, preprocessing = _preprocessed(cohort, extent, given.mask)
    if not adjusted_columns(given.adjust, given.adjust_scale):
        return _laid_out(values, np.zeros(1), cohort, extent, preprocessing, given)

    table = covariates_of(cohort.covariates, given.adjust, given.adjust_scale)
    coding = Coding.learn(table)
    design, raw = coding.design(table), values if isinstance(values, np.ndarray) else None
    by_point: FloatArray = np.zeros((1, 1))
    if raw is not None:
        values, by_point = regress_by_point(raw, design)
    training = _laid_out(values, by_point[0], cohort, extent, preprocessing, given)
    problem, layout = training.problem, training.layout
    if raw is None:
        values, functions = regress_smoothly(problem.samples, design, problem.surface)
        problem = problem.with_values(values)

    scaling = None
    if given.adjust_scale is None:
        compare_levels(raw, problem.samples, coding, table)
    else:
        column = str(find_heading(given.adjust_scale, table.columns))
        levels = coding.codes(table, column)
        sizes = np.ones(levels.max() + 1)
        if raw is not None:  # a wide level must not decide the other covariates' effects
            sizes = _rough_sizes(Samples(raw, problem.samples.basis), levels)
            values, by_point = regress_by_point(raw, design, sizes[levels] ** -0.5)
        problem = problem.with_values(values)
        scaling = Scaling(column, *learn_scales(problem, levels, sizes))
        remaining = scaling.scales / np.sqrt(sizes)[:, None]
        scaled = divided(problem.samples, levels, remaining, np.zeros(values.shape[1]))
        problem = problem.with_values(scaled.values)

    if raw is not None:
        functions = onto_vertices(by_point, problem.regression(), problem.samples.on_vertices)
    are_shared = layout.points is not None and not problem.samples.on_vertices
    adjustment = Adjustment(coding, functions[1:], by_point[1:] if are_shared else None, scaling)
    mean = Mean(by_point[0], functions[0], np.inf)
    return replace(training, problem=problem, adjustment=adjustment, mean=mean)


def _rough_sizes(samples: Samples, levels: IntArray) -> FloatArray:
    """Return each level's variance around its own mean, or the typical one if it has none."""
    indicators = 1.0 * (levels[:, None] == np.arange(1, levels.max() + 1))
    residuals = regress_by_point(np.asarray(samples.values), indicators)[0]
    sizes = level_sizes(Samples(residuals, samples.basis), levels)[0]
    return np.where(sizes > 0, sizes, sizes[typical_level(sizes, levels)] or 1)


def _laid_out(
    values: Values,
    removed_mean: FloatArray,
    cohort: Cohort,
    extent: Extent,
    preprocessing: Preprocessing | None,
    given: SMFPCABase,
) -> Training:
    columns, constants = Columns.of(values), np.zeros(len(extent.inside))
    if cohort.points is None:
        layout, basis = _on_vertices(columns, extent, cohort.from_images, preprocessing)
        constants[extent.columns] = (columns.mean + removed_mean) * columns.constant
        constants = (constants * extent.inside)[layout.features]
    else:
        layout, basis = _at_points(columns, cohort, extent, given.max_distance)
    problem = Problem(Surface.of(layout.mesh), Samples(values, basis), columns)
    return Training(layout, problem, constants)


def _preprocessed(
    cohort: Cohort, extent: Extent, mask: MaskLike | None
) -> tuple[Values, Preprocessing | None]:
    """Learn a masker's settings from images. An array has been through them already."""
    masker = unwrap_masker(mask)
    if masker is None or cohort.points is not None:
        return cohort.values, Preprocessing()
    if not cohort.from_images:
        return (
            cohort.values,
            None if masker.smoothing_fwhm or masker.standardize else Preprocessing(),
        )
    raw = Columns.of(cohort.values)
    blank = raw.constant | (raw.count == 0) | extent.rim
    preprocessing, values = Preprocessing.learn(masker, cohort.values, blank, extent.geometry)
    return values, preprocessing


def _on_vertices(
    columns: Columns,
    extent: Extent,
    from_images: bool,
    preprocessing: Preprocessing | None,
) -> tuple[Layout, sparse.csr_array]:
    basis, inside = selection(extent.columns), extent.inside
    # Only an explicit mask can ask for vertices that nobody observes to be interpolated.
    unobserved = (columns.count == 0) & (not extent.has_mask)
    keep = inside & ~extent.rim & (basis.T @ ~(columns.constant | unobserved) > 0)
    used = _observed_pieces(extent.geometry, inside, keep, basis[columns.count > 0])
    features = inside if from_images else extent.columns
    layout = Layout(extent.geometry, features, used, extent.mesh_from_images, preprocessing)
    return layout, basis[:, used]


def _at_points(
    columns: Columns,
    cohort: Cohort,
    extent: Extent,
    max_distance: float | None,
) -> tuple[Layout, sparse.csr_array]:
    geometry, are_shared = extent.geometry, not sparse.issparse(cohort.values)
    basis = project(cohort.points, geometry, max_distance, "locations" if are_shared else "points")
    basis = keep_rows(basis, ~columns.constant)
    used = _observed_pieces(geometry, extent.inside, extent.inside, basis[columns.count > 0])
    basis = restrict_basis(basis, used, geometry.cut(used))
    shared = (as_points(cohort.points, "locations"), basis) if are_shared else (None, None)
    return Layout(geometry, np.ones_like(used), used, False, Preprocessing(), *shared), basis


def _observed_pieces(
    geometry: Geometry,
    inside: BoolArray,
    keep: BoolArray,
    seen: sparse.csr_array,
) -> BoolArray:
    """Leave out pieces on which no row of ``seen`` lies. ``inside`` is the user's mask."""
    mesh = geometry.cut(keep)
    if not keep.any() or not (observed := restrict_basis(seen, keep, mesh).sum(axis=0)).any():
        raise ValueError(
            "Nothing is left to decompose: inside the mask, the maps are NaN or the same for all "
            "samples, so their rank is 0. Check the data and the mask."
        )
    pieces = mesh.pieces
    used = keep.copy()
    used[keep] = (np.bincount(pieces, observed) > 0)[pieces]
    whole = geometry.joined.pieces
    piece_is_unused = (np.bincount(whole, used) == 0)[whole]
    has_neighbours = (np.bincount(whole) > 1)[whole]
    lost = (keep & ~used) | (inside & piece_is_unused)
    if count := np.sum(lost & has_neighbours):
        sides = " and ".join(side for side, part in geometry.split(lost).items() if part.any())
        warn(
            f"No subject has an observation that varies on a piece of the mesh ({count} vertices, "
            f"{sides} hemisphere). It is left out, and the components are 0 there."
        )
    flat_faces = geometry.joined.faces[geometry.joined.areas == 0]
    if count := np.sum(used[flat_faces].all(axis=1)):
        warn(f"The mesh has {count} triangles of zero area, or nearly so, which are dropped.")
    return used


def _check_welded(geometry: Geometry) -> None:
    """Nothing is smoothed across a seam, and a mesh that is all seams cannot be used."""
    if count := sum(mesh.n_seam_vertices for mesh in geometry.parts.values()):
        message = (
            f"The mesh has {count} duplicated vertices along open edges, so its triangles are not "
            "joined there (as in STL files), and nothing can be smoothed across. Merge them, in "
            "the mesh and in the maps."
        ) + in_python(
            " np.unique(coordinates, axis=0, return_index=True, return_inverse=True) gives the "
            "vertices to keep, and their new numbers."
        )
        if count > geometry.n_vertices / 2:
            raise ValueError(message)
        warn(message)

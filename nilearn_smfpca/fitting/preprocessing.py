"""The one path from a cohort to the dataset that is decomposed or scored, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.core.dataset import Columns, Dataset, Mean, Values, keep_rows, selection
from nilearn_smfpca.core.harmonization import regress_by_point
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fitting.adjustment import Adjustment, covariates_of
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN, GlobalMean
from nilearn_smfpca.fitting.masker import MaskerSettings
from nilearn_smfpca.fitting.masking import check_mesh, fitted_vertices, restrict_basis
from nilearn_smfpca.fitting.params import Params
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import Coding, as_names
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.masks import unwrap_masker
from nilearn_smfpca.inputs.points import as_points, project


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """A masker's settings, then the cut of the surface, then the adjustment for covariates."""

    geometry: Geometry
    kind: str  # of the training cohort
    features: BoolArray  # the vertices that are columns of components_
    used: BoolArray  # the vertices of the fitted surface
    constants: FloatArray  # the mean at the features that were cut out, and 0 elsewhere
    masker: MaskerSettings | None  # None if an array could not teach a masker's statistics
    mask: BoolArray | None = None  # the ``mask`` parameter on the mesh
    brain: Region | None = None  # and its voxels, if it was a volume
    has_image_mesh: bool = False
    points: FloatArray | None = None  # the locations that all samples share
    point_basis: sparse.csr_array | None = None  # (n_points, n_used)
    adjustment: Adjustment | None = None
    background: bool | None = None  # whether a volume's 0 is no data. None judges each file
    without_wall: bool = False  # whether the template's medial wall was left out
    global_mean: GlobalMean | None = None  # with ``adjust_global``

    @classmethod
    def fit(cls, cohort: Cohort, params: Params, border: BoolArray) -> tuple[Preprocessor, Dataset]:
        """Learn each step from a cohort, and return it transformed by them."""
        check_mesh(cohort.geometry)
        values, mask = cohort.values, cohort.inside
        settings: MaskerSettings | None = MaskerSettings()
        if (masker := unwrap_masker(params.mask)) and cohort.from_images:
            settings, values = MaskerSettings.fit(masker, cohort, border)
        elif masker and cohort.kind == "array" and (masker.smoothing_fwhm or masker.standardize):
            settings = None

        # What the covariates explain wholly is as constant as a medial wall, and is cut out too.
        adjust = as_names(params.adjust, "adjust") + ([GLOBAL_MEAN] if params.adjust_global else [])
        table, terms = covariates_of(cohort.covariates, adjust, params.adjust_scale)
        coding, by_point = Coding.learn(table, terms) if terms else None, None
        if coding and isinstance(values, np.ndarray):
            by_point = regress_by_point(values, coding.design(table))
        left = by_point[0] if by_point else values
        columns = cohort.columns if left is cohort.values else Columns.of(left)
        basis = _basis_of(cohort, params.max_distance)
        if cohort.points is not None:
            basis = keep_rows(basis, ~columns.constant)
        used = fitted_vertices(cohort, basis, columns, border)
        features, constants = mask if cohort.from_images else cohort.vertices, np.zeros(len(mask))
        if cohort.points is None:
            means = by_point[1][0] if by_point else columns.mean
            constants[cohort.vertices] = means * columns.constant
        constants, geometry = (constants * mask)[features], cohort.geometry
        self = cls(geometry, cohort.kind, features, used, constants, settings, cohort.mask)
        dataset = self._on_surface(values, basis)
        if cohort.kind == "locations":
            self = replace(
                self, points=as_points(cohort.points, "locations"), point_basis=dataset.basis
            )
        if coding is None:
            return self, replace(dataset, summary=columns)

        adjustment = Adjustment.fit(dataset, table, coding, params.adjust_scale, by_point)
        del by_point, left
        dataset = adjustment.transform(dataset, table)
        if isinstance(dataset.values, np.ndarray):  # with fewer values than effects, none is left
            dataset.values[:, columns.counts == 0] = np.nan
        mean = Mean(adjustment.effects_at(dataset)[0], adjustment.effects[0], np.inf)
        return replace(self, adjustment=adjustment), replace(dataset, mean=mean)

    @cached_property
    def mesh(self) -> Mesh:
        """The fitted surface."""
        return self.geometry.cut(self.used)

    def transform(self, cohort: Cohort, max_distance: float | None) -> Dataset:
        """Apply the steps to each subject alone."""
        values = cohort.values
        if self.masker and cohort.from_images:
            values = self.masker.transform(np.asarray(values), self.geometry)
        elif self.masker and cohort.kind == "array":
            self.masker.check_array(np.asarray(values), self.features)
        elif cohort.from_images:
            raise ValueError(
                "The model was fitted on an array, so it could not learn the masker's settings "
                "for images. Transform an array too, or fit on the images."
            )
        if self.point_basis is not None and cohort.kind == "locations":
            dataset = Dataset(values, self.point_basis, self.mesh)
        else:
            dataset = self._on_surface(values, _basis_of(cohort, max_distance))
        if self.adjustment is None:
            return dataset
        return self.adjustment.transform(dataset, cohort.covariates)

    def inverse_transform(self, maps: FloatArray, cohort: Cohort) -> FloatArray:
        """Turn a cohort's maps on the fitted surface into features, in that cohort's unit."""
        if self.adjustment is not None:
            maps = self.adjustment.inverse_transform(maps, cohort.covariates)
        if not np.array_equal(self.used, self.features):
            maps = self.on_features(maps) + self.constants
        if self.masker and cohort.from_images:
            maps = self.masker.inverse_transform(maps, self.features)
        return maps

    def on_features(self, functions: AnyArray) -> AnyArray:
        """Turn functions on the fitted surface into rows of features, with 0 where cut out."""
        return spread(functions, self.used)[..., self.features]

    def _on_surface(self, values: Values, basis: sparse.csr_array) -> Dataset:
        return Dataset(values, restrict_basis(basis, self.used, self.mesh), self.mesh)


def _basis_of(cohort: Cohort, max_distance: float | None) -> sparse.csr_array:
    """Return the basis functions of all vertices at a cohort's columns."""
    if cohort.points is None:
        return selection(cohort.vertices)
    return project(cohort.points, cohort.geometry, max_distance, cohort.kind)

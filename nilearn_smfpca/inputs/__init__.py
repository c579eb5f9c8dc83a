"""Whatever a user passes, to one Geometry, Maps or Cohort. These names say what is accepted."""

from nilearn_smfpca.inputs.cohort import CohortLike
from nilearn_smfpca.inputs.geometry import MeshLike
from nilearn_smfpca.inputs.images import MapLike
from nilearn_smfpca.inputs.masks import MaskLike
from nilearn_smfpca.inputs.points import PointsLike

__all__ = ["CohortLike", "MapLike", "MaskLike", "MeshLike", "PointsLike"]

"""From a cohort and the estimator's parameters to the record of a fit."""

"""The paper's estimator: each window by itself, under a prior about zero."""

"""The ways in: from statsmodels, estimators, arrays and predictions."""

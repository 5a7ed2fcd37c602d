"""The statsmodels faces: models, results, predictions and summaries."""

"""Summaries of a fit's rows. They are saved with the fit, and are kept by `remove_data`."""

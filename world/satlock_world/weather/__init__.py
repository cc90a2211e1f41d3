"""Cloud: records, forecasts and simulated skies."""

"""Forecasts of any model: nowcasts, quantiles, files for hubs, scores and backtests."""

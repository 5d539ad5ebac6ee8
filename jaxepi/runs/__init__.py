"""Running many replicates: their parameters, batches, devices and clusters."""

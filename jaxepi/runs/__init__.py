"""Running many replicates: batches, devices, clusters and streaming."""

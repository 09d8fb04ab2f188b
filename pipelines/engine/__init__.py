"""Running a Nipype graph: plugins, workers, the cache and resource limits."""

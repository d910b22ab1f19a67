"""Running a program at W + uvᵀ without building the sum, so that under `vmap` all probes share the products with W."""

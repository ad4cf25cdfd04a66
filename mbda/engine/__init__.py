"""Running a job: preparation, the population, the sampling loop, threads and ranks."""

"""From settings to a moving population: the study, its compiled form, threads and ranks."""

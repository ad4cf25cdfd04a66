"""Every choice that a run makes by trying: the class, the trial function, the time step."""

"""What a run measures: the energy, histograms and observables."""

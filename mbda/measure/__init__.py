"""What is measured on the walkers besides the energy: histograms and expectation values."""

"""What is learnt from the potential alone: its minima, holes, scales and one-body levels."""

"""Trial functions: their forms, faults and derivatives."""

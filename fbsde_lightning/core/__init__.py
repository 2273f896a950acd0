"""What every folder uses: errors, parts that remember their arguments, and Jacobians."""

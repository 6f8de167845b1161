"""What is fitted to which patients? Each part's family and formulas, its outcome and its estimates."""

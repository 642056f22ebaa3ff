"""Reading tables of correction factors."""

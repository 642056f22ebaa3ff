"""The plots of data against MC: their histograms, their scaling to the result, and their figure."""

"""What an analysis gives: plain frozen values that print themselves."""

"""The kinds of systematic uncertainty. Each is one class, which says what must be counted and how the model moves."""

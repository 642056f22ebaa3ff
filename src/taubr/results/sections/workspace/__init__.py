"""The model as a HistFactory workspace, and what that form cannot carry."""

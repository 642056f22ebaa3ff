"""Text -> syntax tree -> program -> arrays. Nothing that a user writes is executed."""

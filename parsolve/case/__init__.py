"""Case files: the schema, expressions and the built-in cases."""

"""The five `infer` functions, and their versions for files."""

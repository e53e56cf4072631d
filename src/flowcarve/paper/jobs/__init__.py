"""The workflow's jobs: each module reads files, calls one stage, and writes files."""

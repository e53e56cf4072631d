"""The paper's experiments. The module `studies.<name>` defines the study `<name>`, as `STUDY`."""

"""A MkDocs hook that lays the site out as the repository is, so that links work in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
PATTERNS = (
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "LICENSE",
    "config/README.md",
    "docs/**/*",
    "results/README.md",
    "results/published/**/*",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    of_the_theme = [file for file in files if file.src_dir != config.docs_dir]
    ours = [
        File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, config.use_directory_urls)
        for pattern in PATTERNS
        for path in sorted(ROOT.glob(pattern))
        if path.is_file()
    ]
    return Files(of_the_theme + ours)

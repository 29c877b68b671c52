"""Print the built-in parts of a source tree as JSON, with their versions and the digests of their source files.

This is the only file of the tool that imports internal modules. Each commit is described by its own copy of this
script, so those modules may be renamed.
"""

import json

from analysis.loading.identity import CERTIFIED, MEASUREMENT
from harness.identity.built_in import parts
from harness.identity.sources import CATALOGS

try:
    from harness.identity.sources import SourceReader
except ImportError:  # commit 5f77251 has no copy of this script
    from harness.identity.sources import Reader as SourceReader  # type: ignore[attr-defined, no-redef]


def main() -> None:
    reader = SourceReader()
    built_in = parts(reader)
    sources = {name: reader.digests(part.module) for name, part in built_in.items()}
    for catalog in CATALOGS:  # a plug-in may import them, and every cell depends on the measurement
        sources[MEASUREMENT] |= reader.digests(catalog)
    described = {}
    for name, part in built_in.items():
        files = set(sources[name])
        if not part.file.startswith("problems/"):
            files |= set(sources[MEASUREMENT])
        dependencies = [other for other in built_in if built_in[other].file in files]
        described[name] = {
            "file": part.file,
            "version": part.version,
            "sources": sources[name],
            "dependencies": dependencies,
        }
    print(json.dumps({"list": str(CERTIFIED), "parts": described}))


if __name__ == "__main__":
    main()

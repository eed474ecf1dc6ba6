"""Fail if any files import each other in a circle.

import-linter finds circles between siblings, but not one that passes through a package's __init__.
"""

import graphlib
import sys

import grimp

graph = grimp.build_graph("twt", "twt_verify", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit(f"These imports form a circle: {' -> '.join(reversed(error.args[1]))}")

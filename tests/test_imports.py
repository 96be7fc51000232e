import grimp
import numpy as np
from scipy.sparse.csgraph import connected_components


def test_no_modules_import_one_another_in_a_cycle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("ocp", "problems", exclude_type_checking_imports=False, cache_dir=None)
    modules = np.array(sorted(graph.modules))
    imports = np.array([np.isin(modules, list(graph.find_modules_directly_imported_by(name))) for name in modules])
    _, component = connected_components(imports, connection="strong")
    assert [modules[component == label].tolist() for label in np.flatnonzero(np.bincount(component) > 1)] == []

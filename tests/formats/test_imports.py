import graphlib

import grimp


def test_no_readers_import_each_other_in_a_circle():
    """import-linter would judge each folder as a whole, and the codes do read each other's files."""
    graph = grimp.build_graph("aiida_mctheat", cache_dir=None)
    readers = graph.find_descendants("aiida_mctheat.formats")
    order = graphlib.TopologicalSorter({name: graph.find_modules_directly_imported_by(name) for name in readers})
    assert readers <= set(order.static_order())

"""Computing a Dask array a second time.

Dask computes each chunk once and keeps it until its last use. A survey uses every chunk before any can be restored, so
the whole array would be held. `dask.graph_manipulation.bind` is meant for this, but loses the links between tasks.
"""

from typing import Any

import dask.array
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull


def again_after(array: Any, earlier: Any) -> Any:
    """An equal array whose tasks are copies, of which none starts until all of the array `earlier` is computed."""
    try:
        from dask._task_spec import Alias, DataNode, List, Task, TaskRef, convert_legacy_graph
    except ImportError:  # This part of Dask isn't public. Without it, the result is the same and takes more memory.
        return array
    token, outputs = tokenize(array.name, earlier.name), list(flatten(array.__dask_keys__()))
    nodes = convert_legacy_graph(cull(dict(array.__dask_graph__()), outputs)[0])
    computed = (key for key, node in nodes.items() if not isinstance(node, DataNode))
    copies, gate = {key: (f"reread-{token}", n) for n, key in enumerate(computed)}, f"surveyed-{token}"
    graph: dict[Any, Any] = {gate: Task(gate, len, List(*map(TaskRef, flatten(earlier.__dask_keys__()))))}
    for key, new in copies.items():
        node = nodes[key].substitute(copies, key=new)
        graph[new] = node if nodes[key].dependencies & copies.keys() else Task(new, _second, TaskRef(gate), node)
    name = f"again-{token}"
    graph |= {(name, *key[1:]): Alias((name, *key[1:]), copies.get(key, key)) for key in outputs}
    layers = HighLevelGraph.from_collections(name, graph, [array, earlier])
    return dask.array.Array(layers, name, array.chunks, meta=array._meta)


def _second(_: object, value: Any) -> Any:
    return value

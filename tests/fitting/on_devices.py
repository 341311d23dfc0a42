"""Sharded fits, run by test_mesh.py in processes of their own. Prints what it finds as JSON."""

import json
import re
import sys

import jax
import numpy as np

import jsntd
from tests.cases import distance, draw

SHAPE = (22, 37, 30)  # no length is a multiple of four


def entries(y, part=slice(None)):
    index = np.argwhere(~np.isnan(y))[part]
    return jsntd.Entries(index, y[tuple(index.T)], y.shape)


def gap(result, wanted):
    return float(distance(result.reconstruct(), wanted.reconstruct()))


def layout(data, noise, mesh):
    """The largest share of the stored entries on a device, and the largest array exchanged."""
    from jsntd.data.inputs import as_labelled
    from jsntd.fitting import jobs, runner, setup, start
    from jsntd.fitting import mesh as meshes

    mesh = meshes.flat_mesh(mesh)
    run = jobs.single_runner(mesh, None)
    job = jobs.prepare(as_labelled(data), None, setup.Model(2, noise), 0, np.inf, mesh)
    problem = jobs.placed(run, job).problem
    state = run(start.first_state, problem, np.uint32(0))
    size = problem.data.values.size
    large = [leaf for leaf in jax.tree.leaves((problem.data, state)) if leaf.size >= size]
    share = max(s.data.size / leaf.size for leaf in large for s in leaf.addressable_shards)
    step = meshes.over_entries(runner.run_block, mesh, run.stored)
    text = step.lower(problem, state, np.asarray(True), np.asarray(1, np.int32)).compile().as_text()
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    moved = [
        int(np.prod([int(n) for n in dims.split(",") if n]))
        for result in re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text)
        for dims in re.findall(r"\[([\d,]*)\]", result)
    ]
    return {"share": share, "moved": max(moved), "large": len(large)}


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    explicit, automatic = jax.make_mesh((2, 2), ("a", "b")), jax.sharding.Mesh(jax.devices(), "x")
    y, stack = draw(0, SHAPE, noise="laplace").y, np.stack([draw(seed).y for seed in range(5)])
    return {
        "dense": gap(
            jsntd.fit(y, 2, noise="laplace", mesh=explicit), jsntd.fit(y, 2, noise="laplace")
        ),
        "entries": gap(jsntd.fit(entries(y), 2, mesh=automatic), jsntd.fit(y, 2)),
        "trials": gap(jsntd.fit_batch(stack, 2, mesh=explicit), jsntd.fit_batch(stack, 2)),
        "layouts": [layout(y, "laplace", explicit), layout(entries(y), "gaussian", automatic)],
    }


def one_of_two_processes(rank, port):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh, y = jax.sharding.Mesh(jax.devices(), "x"), draw(0, SHAPE).y.astype(np.float32)
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("x"))
    halves = jax.make_array_from_process_local_data(sharding, y[11 * rank : 11 * (rank + 1)])
    own = entries(y, slice(5000, None) if rank else slice(5000))
    wanted = jsntd.fit(y, 2)
    found = {"dense": gap(jsntd.fit(halves, 2, mesh=mesh), wanted)}
    found["entries"] = gap(jsntd.fit(own, 2, mesh=mesh), wanted)
    own.values[0] = np.inf if rank else 1
    try:
        jsntd.fit(own, 2, mesh=mesh)
    except ValueError as error:
        found["error"] = str(error)
    return found


if __name__ == "__main__":
    print(
        json.dumps(
            one_of_two_processes(*map(int, sys.argv[1:])) if sys.argv[1:] else four_devices()
        )
    )

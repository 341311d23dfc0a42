"""Sharded fits, run by test_mesh.py in processes of their own. Prints what it finds as JSON."""

import json
import re
import sys

import jax
import numpy as np

import jsntd
from experiments.likelihoods import case
from jsntd.completion.devices import Devices
from jsntd.data.inputs import as_labelled
from jsntd.fitting.arguments import Model
from jsntd.fitting.jobs import Trial, prepare
from jsntd.running import mesh as meshes
from jsntd.running import programs
from jsntd.tuning.runner import run_block
from jsntd.tuning.start import first_state
from tests.cases import distance, draw, entries_of, planted, start_of

SHAPE = (14, 15, 11)  # no length is a multiple of four
Y = draw(0, SHAPE, density=0.7).y.astype(np.float32)
STACK = np.stack([draw(seed, density=0.7).y for seed in range(5)])


def listed(result):
    return np.asarray(result.reconstruct()).tolist()


def layout(data, noise, mesh):
    """The largest share of the stored entries on a device, and the largest array exchanged."""
    with meshes.placement(mesh, None) as place:
        run, trial = place.runner(), Trial(as_labelled(data), None, Model(rank=2, noise=noise), 0)
        problem = prepare(trial, place).placed(run).problem
    state = run(first_state, problem, np.uint32(0))
    size = problem.data.values.size
    large = [leaf for leaf in jax.tree.leaves((problem.data, state.inner)) if leaf.size >= size]
    share = max(s.data.size / leaf.size for leaf in large for s in leaf.addressable_shards)
    step = jax.jit(meshes.over_entries(run_block, place.mesh, run.stored))
    text = step.lower(problem, state, np.asarray(True), np.asarray(1, np.int32)).compile().as_text()
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    moved = [
        int(np.prod([int(n) for n in dims.split(",") if n]))
        for result in re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text)
        for dims in re.findall(r"\[([\d,]*)\]", result)
    ]
    return {"share": share, "moved": max(moved), "large": len(large)}


def already_sharded(mesh, axis, ambient):
    """The pure layer on a sharded array: its distance from one device, and a device's share."""
    y = draw().y.astype(np.float32)
    problem = jsntd.make_problem(y, 2)
    start = jax.device_get(start_of(problem))
    wanted = np.asarray(jsntd.solve(problem, start).reconstruct())
    y = jax.device_put(y, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(axis)))
    with jax.set_mesh(mesh if ambient else None):
        problem = jsntd.make_problem(y, 2)
        found = jsntd.solve(problem, start).reconstruct()
        jax.eval_shape(lambda y: jsntd.tune_and_solve(jsntd.make_problem(y, 2)).core, y)
        jax.eval_shape(lambda p: jsntd.admm_step(p, jsntd.init_state(p)), problem)
    share = problem.data.values.addressable_shards[0].data.size / y.size
    return {"gap": float(distance(found, wanted)), "share": share}


def fillings(y, mesh):
    """How far the sharded filling and its ends are from one device's, over the error to expect."""
    sharded, alone = (jsntd.complete(y, 2, mesh=own) for own in (mesh, None))
    apart = np.subtract(sharded.arrays[:3], alone.arrays[:3])[:, alone.filled]
    return float(np.sqrt(np.mean(apart**2)) / alone.held_out_error)


def fillings_on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, rng = jax.make_mesh((2, 2), ("a", "b")), np.random.default_rng(0)
    table = rng.normal(size=(601, 5)).cumsum(0) + 3 * np.cos(np.arange(601) / 3)[:, None]
    table[rng.random(table.shape) < 0.2] = np.nan
    devices = Devices(table.shape, jax.sharding.Mesh(jax.devices(), "x"))
    doubled = devices.run(lambda tensor: 2 * tensor, devices.put(table)).padded
    return {
        "gaps": [fillings(y, mesh) for y in (table, Y + 0.1 * rng.normal(size=SHAPE).cumsum(0))],
        "share": max(own.data.size for own in doubled.addressable_shards) / table.size,
    }


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    explicit, automatic = jax.make_mesh((2, 2), ("a", "b")), jax.sharding.Mesh(jax.devices(), "x")
    sensors = np.where(np.arange(SHAPE[1]) % 2, 8, 1)[:, None]
    uneven = 100 + Y + 0.02 * sensors * np.random.default_rng(0).normal(size=SHAPE)
    weights = np.linspace(1, 2, SHAPE[1])[:, None]
    with jax.set_mesh(explicit):
        dense = [jsntd.fit(uneven, 3, weights=weights, mesh=mesh) for mesh in (explicit, None)]
    split = [jsntd.fit(Y, 2, method=jsntd.ADMM(), mesh=mesh) for mesh in (automatic, None)]
    assert np.allclose(*(result.slice_scales[1] for result in dense), rtol=0.01)
    return {
        "dense": float(distance(*(result.reconstruct() - 100 for result in dense))),
        "admm": float(distance(*(result.reconstruct() for result in split))),
        "sharded": [
            already_sharded(explicit, ("a", "b"), True),
            already_sharded(explicit, ("a", "b"), False),
            already_sharded(automatic, "x", False),
        ],
        "trials": listed(jsntd.fit_batch(STACK, 2, mesh=explicit)),
        "layouts": [layout(Y, "gaussian", explicit), layout(entries_of(Y), "gaussian", automatic)],
    }


def fields_on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, own = jax.make_mesh((2, 2), ("a", "b")), case("binomial", 0, SHAPE)
    stated = {"noise": jsntd.Gaussian(np.linspace(1, 2, SHAPE[1])[:, None]), "censored": (1, None)}
    return [
        float(distance(*(jsntd.fit(y, 2, mesh=m, **options).reconstruct() for m in (mesh, None))))
        for y, options in ((own.y, {"noise": own.noise}), (entries_of(own.y), stated))
    ]


def cp_on_four_devices():
    """Complete data with noisy slices, as if it were large; and gaps under a constraint."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, case = jax.sharding.Mesh(jax.devices(), "x"), planted(0, (70, 66, 62), ratio=1)
    y = case.truth + (case.y - case.truth) * np.resize([1, 10], 66)[:, None]
    whole = [jsntd.cp(y, 3, mesh=own) for own in (mesh, None)]
    assert whole[0].held_out_loss is None and whole[0].slice_scales[1].max() > 2
    gappy = [jsntd.cp(Y, 2, constraints={1: "unimodal"}, mesh=own) for own in (mesh, None)]
    return [float(distance(a.reconstruct(), b.reconstruct())) for a, b in (whole, gappy)]


def one_of_two_processes(rank, port):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.sharding.Mesh(jax.devices(), "x")
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("x"))
    halves = jax.make_array_from_process_local_data(sharding, Y[7 * rank : 7 * (rank + 1)])
    own = entries_of(Y, slice(500, None) if rank else slice(500))
    found = {"dense": listed(jsntd.fit(halves, 2, mesh=mesh))}
    found["entries"] = listed(jsntd.fit(own, 2, mesh=mesh))
    own.values[0] = np.inf if rank else 1
    try:
        jsntd.fit(own, 2, mesh=mesh)
    except ValueError as error:
        found["error"] = str(error)
    return found


if __name__ == "__main__":
    programs._CPU_OPTIONS.update(
        dict.fromkeys(programs._CPU_OPTIONS, programs._CPU_OPTIONS["quick"])
    )
    jobs = {
        "fit": four_devices,
        "cp": cp_on_four_devices,
        "fields": fields_on_four_devices,
        "complete": fillings_on_four_devices,
    }
    words = sys.argv[1:]
    found = jobs[words[0]]() if words[0] in jobs else one_of_two_processes(*map(int, words))
    print(json.dumps(found))

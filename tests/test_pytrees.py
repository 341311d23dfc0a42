"""`jit` tells its arguments apart by their tree structures, so no two classes may share one."""

import dataclasses
import importlib
import itertools
import pkgutil

import jax

import jsntd
from jsntd.pytrees import bare_instance


def registered():
    """An instance of each of the package's dataclasses that JAX takes apart."""
    names = [found.name for found in pkgutil.walk_packages(jsntd.__path__, "jsntd.")]
    for name in (name for name in names if not name.endswith("__main__")):
        for own in vars(importlib.import_module(name)).values():
            if isinstance(own, type) and dataclasses.is_dataclass(own) and own.__module__ == name:
                node = bare_instance(
                    own,
                    **{
                        field.name: {} if field.name == "coords" else ()
                        for field in dataclasses.fields(own)
                    },
                )
                if jax.tree_util.is_tree_node(own):
                    yield node


def test_no_two_classes_have_equal_structures():
    structures = {type(node): jax.tree.structure(node) for node in registered()}
    assert {"Default", "_OnSupport", "ADMM", "Dense", "Gaussian"} <= {
        c.__name__ for c in structures
    }
    for (first, one), (second, other) in itertools.combinations(structures.items(), 2):
        assert one != other, (first, second)

"""Constraints on the blocks: one file each. They see arrays, and nothing of the solver."""

from jsntd.constraints.base import Constraint
from jsntd.constraints.box import Box
from jsntd.constraints.custom import Custom, register_constraint
from jsntd.constraints.known import Fixed, Known
from jsntd.constraints.monotone import Decreasing, Increasing
from jsntd.constraints.orthogonal import Orthogonal
from jsntd.constraints.simplex import Simplex
from jsntd.constraints.unimodal import Unimodal

__all__ = ["NAMED", "Box", "Constraint", "Custom", "Fixed", "Known", "register_constraint"]

NAMED: dict[str, Constraint] = {
    "nonnegative": Box(),
    "signed": Box(signed=True),
    **{kind.name: kind() for kind in (Simplex, Unimodal, Increasing, Decreasing, Orthogonal)},
}

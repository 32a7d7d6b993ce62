"""Checks that a multicast program is one that the back ends can run.

They send one frame to all of a group, so the egress may not treat its copies differently.
"""

from racksched.compiler import ir
from racksched.compiler.source import unsupported

DROP_PORT = 511  # the `egress_spec` that v1model's mark_to_drop sets


def is_ever_set(variable: ir.Expr, body: ir.Body) -> bool:
    """Whether any statement may give the variable a value other than 0."""
    zero = ir.Const(0, variable.width)
    writers = (each for each in ir.walk(body) if variable in ir.writes(each))
    return any(getattr(each, "value", None) != zero for each in writers)


def check_copies_are_alike(
    egress: ir.Body, ingress_port: ir.Expr, egress_port: ir.Expr, spec: ir.Expr, group: ir.Expr
) -> None:
    """Raises a P4Error unless the egress uses its port only to drop the sender's copy."""

    def uses_port(value: ir.Expr) -> bool:
        return any(each is egress_port for each in ir.variables(value))

    def is_senders_copy(test: ir.Expr) -> bool:
        if not isinstance(test, ir.Op):
            return False
        if test.name == "&&":
            return all(is_senders_copy(each) for each in test.operands if uses_port(each))
        return test.name == "==" and set(test.operands) == {ingress_port, egress_port}

    def only_drops(statement: ir.Statement) -> bool:
        if not isinstance(statement, ir.If) or statement.branches[1:] or statement.otherwise:
            return False
        test, body = statement.branches[0]
        drop = [(spec, ir.Const(DROP_PORT, spec.width)), (group, ir.Const(0, 16))]
        done = [(each.target, each.value) for each in ir.walk(body) if isinstance(each, ir.Assign)]
        inert = all(isinstance(each, ir.Assign | ir.Block) for each in ir.walk(body))
        return is_senders_copy(test) and inert and done == drop

    where = next((each.where for each in egress if isinstance(each, ir.Block)), "")
    for statement in ir.walk(egress):
        stateful = isinstance(statement, ir.Store | ir.Count | ir.Random)
        moves = ingress_port in ir.writes(statement)
        reads_drop = any({spec, group} & set(ir.variables(each)) for each in ir.reads(statement))
        differs = any(map(uses_port, ir.reads(statement))) and not only_drops(statement)
        if stateful or moves or reads_drop or differs:
            raise unsupported(where, "multicast with an egress that treats each copy differently")

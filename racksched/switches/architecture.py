"""What an architecture supplies: its externs, and the order in which its blocks run."""

from abc import ABC, abstractmethod

from racksched.switches import packets
from racksched.switches import syntax as ast
from racksched.switches.compiler import Compiler, Constructor
from racksched.switches.lexer import P4Error, tokenize, unsupported
from racksched.switches.parser import Parser
from racksched.switches.values import Closure, Object, Scope, Struct, arguments, expect


class Architecture(ABC):
    prelude: str  # P4 declarations of the metadata that is modelled

    def __init__(self, compiler: Compiler, include: str) -> None:
        self.compiler = compiler
        self.include = include
        text = "action NoAction() { }" + self.prelude
        for declaration in Parser(tokenize({include: text}, include)).program():
            compiler.declare(declaration, compiler.root)
        compiler.root.names.update(self.externs())

    @abstractmethod
    def externs(self) -> dict[str, object]: ...

    @abstractmethod
    def assemble(self, main: list[ast.Node]) -> None:
        """Emit the whole path of a packet, given the arguments of `main`."""

    def package(self, blocks: int) -> Constructor:
        return Constructor(lambda node, scope: Object({}, arguments(node, blocks)))

    def allocate(self, name: str) -> Struct:
        made = self.compiler.allocate(ast.Type(self.include, name), self.compiler.root)
        return expect(made, Struct, self.include)

    def block(self, call: ast.Node) -> ast.Control:
        callee = self.compiler.value(expect(call, ast.Call, call.where).callee, self.compiler.root)
        return expect(expect(callee, Closure, call.where).declaration, ast.Control, call.where)

    def user_structs(self, parser: ast.Node) -> tuple[Struct, Struct]:
        """The program's headers and metadata, whose types its parser names."""
        parameters = self.block(parser).parameters
        if len(parameters) < 3:
            raise P4Error(parser.where, "the parser needs a packet, headers and metadata")
        return self.allocate(parameters[1].type.name), self.allocate(parameters[2].type.name)

    def run(self, call: ast.Node, *given: object) -> None:
        block = self.block(call)
        if len(block.parameters) != len(given):
            raise unsupported(block.where, f"{block.name} with other than {len(given)} parameters")
        scope = Scope(self.compiler.root, block.name)
        for parameter, value in zip(block.parameters, given, strict=True):
            scope.define(parameter, value)
        if block.body:
            self.compiler.run_control(block, scope)
        else:
            packets.run_parser(self.compiler, block, scope)

"""Emits one eighth-order Runge-Kutta step for all lanes: the state, then each tangent column."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .emit import Function, Loader, Slots
from .model import Model, nodes_in
from .tableau import Tableau

Given = dict[int, str | Loader]


class StepEmitter:
    """Lays out the workspace, and writes the code that advances it by one attempted step."""

    def __init__(
        self, code: Function, model: Model, tableau: Tableau, controls_tangents: bool
    ) -> None:
        self.code, self.model, self.tableau = code, model, tableau
        self.controls_tangents = controls_tangents
        self.size, self.slots = model.y.size, Slots()
        self.place: dict[int, int] = {}
        self.hoisted = model.hoisted()
        self.fixed = {*self.hoisted, *model.parameters.tolist()}
        self.parameters, self.y = self.hold(model.parameters), self.hold(model.y)
        self.y_new = self.hold(model.y_new)
        self.hold((self.hoisted, model.progress, model.switched, model.events))
        self.hold((model.target, model.end))
        self.settings = self.hold((model.tolerance, model.max_steps))
        stages = len(self.tableau.nodes)
        self.rates = self.slots.take(stages * self.size)
        self.tangent_rates = self.slots.take(stages * self.size)
        self.place |= zip(model.first_rate.tolist(), self.rates, strict=False)
        self.weights = model.weights(model.tangent_rate, self.fixed | set(model.on.tolist()))
        self.weight_slots = self.slots.take(stages * len(self.weights))
        self.integrals = model.integrals(self.fixed)
        self.worst, self.accepted, self.arrived = self.slots.take(3)
        # If set, it writes the code that keeps a column's delay at a switch.
        self.record_delay: Callable[[str, str], None] | None = None

    def hold(self, tree: Any) -> range:
        """Give these nodes slots of their own."""
        nodes = nodes_in(tree)
        slots = self.slots.take(len(nodes))
        self.place |= zip(nodes, slots, strict=True)
        return slots

    def given(self, *changes: Mapping[int, str | Loader]) -> Given:
        known: Given = {node: self.code.loader(slot) for node, slot in self.place.items()}
        for change in changes:
            known |= change
        return known

    def column(self, index: str) -> str:
        """The address of a tangent column, which is followed by its trial values."""
        return self.code.slot(self.code.index(0, index, 2 * self.size), "%columns_start")

    def _sum(self, start: str, step: str, weights: np.ndarray, rates: range, component: int) -> str:
        """The weighted rates of one component, of the vector that is stored at `start`."""
        code, total = self.code, None
        if rates is self.tangent_rates and component in self.integrals:
            return self._nested_sum(start, step, weights, *self.integrals[component])
        for stage in np.flatnonzero(weights):
            rate = code.load(rates[stage * self.size + component])
            term = code.math("mul", code.literal(weights[stage]), rate)
            total = term if total is None else code.math("add", term, total)
        return total or code.literal(0.0)

    def _nested_sum(
        self, start: str, step: str, weights: np.ndarray, other: int, factor: int
    ) -> str:
        """The sum for a tangent that integrates `other`, whose own stages are then never formed."""
        code, nested = self.code, weights @ self.tableau.stages
        nested[np.abs(nested) < 1e-14] = 0.0  # The order conditions make these exactly zero.
        total = code.math("mul", step, self._sum(start, step, nested, self.tangent_rates, other))
        if abs(weights.sum()) > 1e-14:
            first = code.math("mul", code.literal(weights.sum()), code.load(other, start))
            total = code.math("add", first, total)
        return code.math("mul", code.evaluate([factor], self.given())[0], total)

    def _advance(self, start: str, step: str, weights: np.ndarray, rates: range, i: int) -> str:
        change = self.code.math("mul", step, self._sum(start, step, weights, rates, i))
        return self.code.math("add", change, self.code.load(i, start))

    def _stages(
        self,
        inputs: np.ndarray,
        outputs: Sequence[int],
        start: str,
        rates: range,
        step: str,
        evaluate: Callable[[str, str, Given], Sequence[str]],
    ) -> list[int]:
        """Fill `rates`, and return the components that move.

        The field is emitted once, in a loop that branches to each stage's own sums. That keeps
        compilation short and still passes the sums in registers.
        """
        code, graph, tableau = self.code, self.model.graph, self.tableau
        moving = [i for i, node in enumerate(outputs) if node != graph.zero]
        skipped = self.integrals if rates is self.tangent_rates else {}
        stored = [i for i in moving if i not in skipped]
        needed = set(graph.needed([*(outputs[i] for i in stored), *self.weights]))
        read = [i for i in moving if inputs[i] in needed]
        body, done, before = code.name("stage"), code.name("stages_done"), code.block
        first = [code.load(i, start) for i in read]
        code.jump(body)
        code.enter(body)
        merges = [code.phi("i64"), *(code.phi(code.vector) for _ in range(len(read) + 1))]

        def arrive(stage: int, sums: Sequence[str], block: str) -> None:
            values = [str(stage), code.literal(tableau.nodes[stage]), *sums]
            for (_, incoming), value in zip(merges, values, strict=True):
                incoming(value, block)

        arrive(0, first, before)
        stage, fraction, *sums = (name for name, _ in merges)
        point: Given = {int(node): code.loader(i, start) for i, node in enumerate(inputs)}
        point |= zip(inputs[read].tolist(), sums, strict=True)
        results = evaluate(stage, fraction, point)
        row = code.slot(code.index(rates.start, stage, self.size))
        for i in stored:
            code.store(results[i], i, row)
        blocks = [code.name("sums") for _ in tableau.nodes[1:]]
        cases = " ".join(f"i64 {k}, label %{block}" for k, block in enumerate(blocks))
        code.do(f"switch i64 {stage}, label %{done} [{cases}]")
        for k, block in enumerate(blocks, start=1):
            code.enter(block)
            weights = tableau.stages[k]
            arrive(
                k,
                [self._advance(start, step, weights, rates, i) for i in read],
                block,
            )
            code.jump(body)
        code.enter(done)
        return moving

    def _finish(
        self, moving: list[int], start: str, trial: str, rates: range, step: str, estimate: bool
    ) -> None:
        """Store the trial values, and raise the worst error to theirs if asked."""
        code, tableau = self.code, self.tableau
        tolerance = code.load(self.place[int(self.model.tolerance)])
        squares = [code.literal(0.0)] * 2
        for i in moving:
            old = code.load(i, start)
            new = self._advance(start, step, tableau.weights, rates, i)
            if estimate:
                size = code.math("add", code.intrinsic("fabs", old), code.intrinsic("fabs", new))
                weight = code.math(
                    "div", code.literal(2.0), code.math("add", size, code.literal(2.0))
                )
                for k, row in enumerate((tableau.error, tableau.rough_error)):
                    part = code.math("mul", self._sum(start, step, row, rates, i), weight)
                    squares[k] = code.math("add", code.math("mul", part, part), squares[k])
            code.store(new, i, trial)
        if estimate and moving:
            blend = code.math("add", squares[0], code.math("mul", code.literal(0.01), squares[1]))
            blend = code.math("mul", blend, code.literal(len(moving)))
            blend = code.intrinsic("sqrt", code.math("add", blend, code.literal(1e-200)))
            error = code.math("mul", code.intrinsic("fabs", step), squares[0])
            error = code.math("div", error, code.math("mul", blend, tolerance))
            code.store(code.intrinsic("maximum", error, code.load(self.worst)), self.worst)

    def _weight_row(self, stage: str) -> str:
        return self.code.slot(self.code.index(self.weight_slots.start, stage, len(self.weights)))

    def _step_state(self, step: str) -> list[int]:
        code, model = self.code, self.model

        def evaluate(stage: str, fraction: str, point: Given) -> list[str]:
            now = code.load(self.place[int(model.t)])
            point[int(model.t)] = code.math("add", code.math("mul", fraction, step), now)
            values = code.evaluate([*model.rate, *self.weights], self.given(point))
            row = self._weight_row(stage)
            for i, value in enumerate(values[self.size :]):
                code.store(value, i, row)
            return values

        start = code.slot(self.y.start)
        moving = self._stages(model.y, model.rate, start, self.rates, step, evaluate)
        self._finish(moving, start, code.slot(self.y_new.start), self.rates, step, True)
        return moving

    def _step_column(self, start: str, step: str) -> list[int]:
        code, model, rates = self.code, self.model, self.tangent_rates

        def evaluate(stage: str, _: str, point: Given) -> list[str]:
            row = self._weight_row(stage)
            stored = {node: code.loader(i, row) for i, node in enumerate(self.weights)}
            return code.evaluate(model.tangent_rate, self.given(stored, point))

        moving = self._stages(model.dy, model.tangent_rate, start, rates, step, evaluate)
        self._finish(
            moving, start, code.slot(self.size, start), rates, step, self.controls_tangents
        )
        return moving

    def _commit(self, moving: list[int], start: str, trial: str) -> None:
        code = self.code
        accepted = code.truth(code.load(self.accepted))
        for i in moving:
            code.store(code.select(accepted, code.load(i, trial), code.load(i, start)), i, start)

    def _locate(self) -> None:
        """Most steps are far from every root, and skip the search for one."""
        code, model, guards = self.code, self.model, nodes_in(self.model.guards)
        known = self.given(dict(zip(guards, code.evaluate(guards, self.given()), strict=True)))

        def record(events: Any) -> None:
            values = code.evaluate(nodes_in(events), known)
            for node, value in zip(nodes_in(model.events), values, strict=True):
                code.store(value, self.place[node])

        record(model.nothing)
        (doubt,) = code.evaluate([model.graph.apply("not", int(model.clear))], known)
        with code.when(code.anywhere(code.truth(doubt))):
            record(model.located)

    def _decide(self) -> None:
        self._locate()
        code, model = self.code, self.model
        new, old = nodes_in(model.verdict), nodes_in(model.progress)
        slots = [*(self.place[node] for node in old), self.accepted, self.arrived]
        slots += [self.place[node] for node in model.switched.tolist()]
        values = code.evaluate(new, self.given({int(model.error): code.loader(self.worst)}))
        for value, slot in zip(values, slots, strict=True):
            code.store(value, slot)

    def switched(self) -> str:
        """The mask of lanes whose last step ended on a switch."""
        total = self.code.literal(0.0)
        for node in self.model.switched.tolist():
            total = self.code.math("add", total, self.code.load(self.place[node]))
        return self.code.truth(total)

    def _jump_columns(self) -> None:
        code, model = self.code, self.model
        switched = self.switched()
        with code.when(code.anywhere(switched)):
            shared = model.weights(model.jumped, self.fixed)
            values = dict(zip(shared, code.evaluate(shared, self.given()), strict=True))
            with code.repeat("%columns") as index:
                start = self.column(index)
                old = {int(node): code.load(i, start) for i, node in enumerate(model.dy)}
                known = self.given(values, old)
                if self.record_delay:
                    self.record_delay(index, code.evaluate([model.delay], known)[0])
                for i, new in enumerate(code.evaluate(model.jumped, known)):
                    code.store(code.select(switched, new, old[int(model.dy[i])]), i, start)

    def attempt(self, tangents: bool) -> None:
        code = self.code
        (step,) = code.evaluate([self.model.step], self.given())
        code.store(code.literal(0.0), self.worst)
        moving = self._step_state(step)
        moving_tangents: list[int] = []
        if tangents and self.controls_tangents:
            with code.repeat("%columns") as index:
                moving_tangents = self._step_column(self.column(index), step)
        self._decide()
        self._commit(moving, code.slot(self.y.start), code.slot(self.y_new.start))
        if tangents:
            self._advance_columns(step, moving_tangents)
        if self.model.beyond is not None:
            self._jump_state()

    def _jump_state(self) -> None:
        code, model, switched = self.code, self.model, self.switched()
        with code.when(code.anywhere(switched)):
            values = code.evaluate(nodes_in(model.beyond), self.given())
            slots = [*self.y, *(self.place[node] for node in model.on.tolist())]
            # A component that the field leaves alone keeps its trial value from step to step.
            for value, slot in zip([*values, *values], [*slots, *self.y_new], strict=False):
                code.store(code.select(switched, value, code.load(slot)), slot)

    def _advance_columns(self, step: str, moving_tangents: list[int]) -> None:
        code = self.code
        with (
            code.when(code.anywhere(code.truth(code.load(self.accepted)))),
            code.repeat("%columns") as index,
        ):
            start = self.column(index)
            if not self.controls_tangents:
                moving_tangents = self._step_column(start, step)
            self._commit(moving_tangents, start, code.slot(self.size, start))
        if self.model.jumped:
            self._jump_columns()

"""Emits one Runge-Kutta step for all lanes: the state, then each tangent column."""

from collections.abc import Callable, Mapping
from typing import Any

from . import stepping
from .emit import Function, Loader, Slots
from .methods import Methods
from .model import Model, nodes_in
from .stages import Given, StageEmitter


class StepEmitter:
    """Lays out the workspace, and writes the code that advances it by one attempted step.

    The code reads its coefficients from the place `%method` of the table.
    """

    def __init__(
        self, code: Function, model: Model, methods: Methods, controls_tangents: bool
    ) -> None:
        self.code, self.model, self.controls_tangents = code, model, controls_tangents
        self.size, self.slots = model.y.size, Slots()
        self.place: dict[int, int] = {}
        self.hoisted = model.hoisted()
        self.fixed = {*self.hoisted, *model.constants}
        self.parameters, self.y = self.hold(model.parameters), self.hold(model.y)
        self.y_new = self.hold(model.y_new)
        # What rounding has taken from the state, which the next step gives back; and its trial.
        self.lost, self.lost_new = self.slots.take(self.size), self.slots.take(self.size)
        self.hold((self.hoisted, model.progress, model.switched, model.events))
        self.hold((model.target, model.end))
        self.settings = self.hold((model.tolerance, model.max_steps))
        stages, stored = methods.most_stages, list(model.motion.stored)
        self.last_rates = self.hold(model.last_rate[stored])
        # The columns are flown after the state, and only its first rates outlive its stages.
        self.rates = self.slots.take(len(stored))
        self.slots.take(stages * max(len(stored), len(model.tangent_motion.stored)))
        self.place |= zip(model.first_rate[stored].tolist(), self.rates, strict=True)
        self.tangent_rates = list(model.tangent_motion.stored.values())
        self.weights = model.weights(self.tangent_rates, self.fixed | set(model.on.tolist()))
        self.weight_slots = self.slots.take(stages * len(self.weights))
        # Controlled columns are each followed by their trial values.
        self.column_size = self.size * (1 + controls_tangents)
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
        """The address of a tangent column."""
        return self.code.slot(self.code.index(0, index, self.column_size), "%columns_start")

    def _record_error(self, stages: StageEmitter, trial: Mapping[int, str]) -> None:
        code = self.code
        error = stages.error(trial, code.load(self.place[int(self.model.tolerance)]))
        code.store(code.intrinsic("maximum", error, code.load(self.worst)), self.worst)

    def _weight_row(self, stage: str) -> str:
        return self.code.slot(self.code.index(self.weight_slots.start, stage, len(self.weights)))

    def _step_state(self, step: str) -> None:
        code, model = self.code, self.model
        rates = list(model.motion.stored.values())

        def field(stage: str, fraction: str, point: Given) -> list[str]:
            point[int(model.t)] = code.fused(fraction, step, code.load(self.place[int(model.t)]))
            values = code.evaluate([*rates, *self.weights], self.given(point))
            row = self._weight_row(stage)
            for i, value in enumerate(values[len(rates) :]):
                code.store(value, i, row)
            return values[: len(rates)]

        start, known = code.slot(self.y.start), self.given()
        stages = StageEmitter(code, model.motion, start, self.rates.start, step, known)
        last = stages.run("%method", model.y, [*rates, *self.weights], field)
        for value, slot in zip(last, self.last_rates, strict=True):
            code.store(value, slot)
        trial = {}
        for i, factors in stages.changes().items():
            old, change = code.load(self.y[i]), code.fused(*factors, code.load(self.lost[i]))
            trial[i] = code.math("add", old, change)
            code.store(trial[i], self.y_new[i])
            code.store(code.math("sub", change, code.math("sub", trial[i], old)), self.lost_new[i])
        self._record_error(stages, trial)

    def _step_column(self, start: str, step: str) -> StageEmitter:
        code, model = self.code, self.model
        rates = self.tangent_rates

        def field(stage: str, _: str, point: Given) -> list[str]:
            row = self._weight_row(stage)
            stored = {node: code.loader(i, row) for i, node in enumerate(self.weights)}
            return code.evaluate(rates, self.given(stored, point))

        known = self.given()
        stages = StageEmitter(code, model.tangent_motion, start, self.rates.stop, step, known)
        method = "%method" if self.controls_tangents else stages.carried_method("%method")
        stages.run(method, model.dy, rates, field)
        return stages

    def _try_columns(self, step: str) -> None:
        code = self.code
        with code.repeat("%columns") as index:
            start = self.column(index)
            stages = self._step_column(start, step)
            trial = stages.trial()
            for i, value in trial.items():
                code.store(value, self.size + i, start)
            self._record_error(stages, trial)

    def _commit(self, trial: Mapping[int, str], start: str) -> None:
        code = self.code
        accepted = code.truth(code.load(self.accepted))
        for i, value in trial.items():
            code.store(code.select(accepted, value, code.load(i, start)), i, start)

    def _locate(self) -> None:
        """Most steps are far from every root, and skip the search for one."""
        code, model, guards = self.code, self.model, nodes_in(self.model.guards)
        known = self.given(dict(zip(guards, code.evaluate(guards, self.given()), strict=True)))

        def record(events: Any) -> None:
            values = code.evaluate(nodes_in(events), known)
            for node, value in zip(nodes_in(model.events), values, strict=True):
                code.store(value, self.place[node])

        record(model.nothing)
        graph = model.graph
        running = graph.apply("eq", int(model.progress.status), graph.constant(stepping.RUNNING))
        unclear = graph.apply("not", int(model.clear))
        (doubt,) = code.evaluate([graph.apply("and", running, unclear)], known)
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
        self._step_state(step)
        if tangents and self.controls_tangents:
            self._try_columns(step)
        self._decide()
        for old, new in ((self.y, self.y_new), (self.lost, self.lost_new)):
            trial = {i: code.load(new[i]) for i in self.model.motion.factors}
            self._commit(trial, code.slot(old.start))
        if tangents:
            self._advance_columns(step)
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

    def _advance_columns(self, step: str) -> None:
        code, moving = self.code, self.model.tangent_motion.factors
        with (
            code.when(code.anywhere(code.truth(code.load(self.accepted)))),
            code.repeat("%columns") as index,
        ):
            start = self.column(index)
            if self.controls_tangents:
                self._commit({i: code.load(self.size + i, start) for i in moving}, start)
            else:
                self._commit(self._step_column(start, step).trial(), start)
        if self.model.jumped:
            self._jump_columns()

"""The closed loop, for one layer or many."""

from collections.abc import Callable

from mofo.arrays import Array
from mofo.controller import Controller, Observation
from mofo.errors import StepFailed
from mofo.recorder import Recorder
from mofo.sensitivity import Sensitivity
from mofo.world import Measure, World

# From a layer's inputs and outputs to a new H, or to None to keep the old one.
Estimate = Callable[[Array, Array], Sensitivity | None]


def close_loop(
    world: World,
    measure: Measure,
    controllers: list[Controller],
    estimates: list[Estimate | None],
    recorder: Recorder,
    steps: int,
) -> str | None:
    """Record rows 0 to `steps`. Return why the run ended early, or None if it did not."""
    nodes = world.cascade.nodes
    layers = list(enumerate(zip(nodes, controllers, estimates, strict=True)))
    states = [c.start(world.x[n.inputs], world.reference(n)) for _, (n, c, _) in layers]
    for step in range(steps + 1):
        try:
            if changed := world.changes_at(step):
                recorder.flush()
                world.advance(step)
            y, measured, offline = measure(step, world.x)
        except StepFailed as failure:
            return f"{failure} at step {step}"
        in_force = world.x
        if offline is not None:
            recorder.flush()
            world.trip(offline)
            changed = True
        before = world.x if measured is None else measured
        world.x, feasible = world.x.copy(), True

        try:
            # Parents come first, so each layer follows the request that was made in this step.
            for number, (node, controller, estimate) in layers:
                u, own_y = before[node.inputs], y[node.rows]
                observation = Observation(
                    own_y,
                    u,
                    world.reference(node) if changed or number else None,
                    world.limits(node) if changed else None,
                    estimate(u, own_y) if estimate else None,
                )
                world.x[node.inputs], state = controller.step(states[number], observation)
                states[number], feasible = state, feasible and state.feasible
        except StepFailed as failure:
            recorder.add(in_force, before, False)  # the row was measured, though none can follow
            return f"{failure} at step {step}"
        recorder.add(in_force, before, feasible)
    return None

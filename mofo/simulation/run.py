"""The result of a simulation."""

from typing import TYPE_CHECKING

from mofo.diagnostics.runs import reason_of, status_of
from mofo.errors import FilePath
from mofo.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(Record):
    """What `simulate` returns. Step 0 is before any control; step k is measured after k updates.

    The tables hold what truly happened in the grid, whatever the controllers were shown.

    Attributes
    ----------
    history
        A row for each step: `cost`; `sigma`, the length of the direction σ over all
        layers; `distance_mva` from the target, if there is one; the worst `violation_pu` and
        `violation_percent`; `min_vm_pu`, `max_vm_pu` and `max_loading_percent`; the
        `curtailed_mw` of feed-in; whether a QP was `infeasible`; the grid's `losses_mw`; the
        `shed_mw` of demand, if any can be shed; the `operations` of taps and shunts, if
        any can move; and the profile's `time`, if it has one.
        A power beyond its limit counts in `violation_percent`, in percent of `net.sn_mva`.
    vm_pu, loading_percent
        A column for each bus and each branch (``"line.3"``) of `to_net`, and for each unit whose
        apparent power is measured.
    set_points, delivered
        A column for each input: what it was told, and what it did.
    soc_percent
        A column for each storage whose energy is held: its charge at the end of the step, in
        percent of `max_e_mwh`.
    positions
        A column for each tap and shunt that is an input, or that a net's own controller moves.
    inputs
        `Study.inputs`, with the limits, the `schedule` and the `final` power of the last step.
    settings
        The arguments of the run; its settling `band`; the step of the grid's `last_change`; with
        profiles, the length `step_hours` of a step; and any `operation_price`.
    notes
        What the net, the profiles or the events state that did not take effect, limits that the
        run broke after they had held, and any fallback to pandapower's power flow.

    Examples
    --------
    >>> import mofo
    >>> run = mofo.simulate(mofo.cases.congestion_management(), alpha=0.8, beta=0.9, steps=50)
    >>> run.status
    'settled'
    >>> run.history.min_vm_pu.loc[[0, 1]].round(3).tolist()
    [0.945, 0.95]
    """

    @property
    def status(self) -> str:
        """One word or phrase for how the run ended.

        - *settled*: see `settling_step`.
        - *stationary off target*: at rest, but off its target or outside a limit.
        - *infeasible*: it ends with broken limits that the linear model cannot restore, and has not
          held them since the grid last changed.
        - *infeasible for a layer*: the same in a cascade whose layers together could hold them.
        - *completed*: a run over profiles that broke a limit, missed a target or did not settle.
        - *failed*: a power flow had no solution.
        - *unsettled*: any other run.
        """
        return status_of(self)

    @property
    def reason(self) -> str:
        """The status in a sentence, with the limits still broken and the units exhausted."""
        return reason_of(self)

    def plot(self) -> "Figure":
        """Draw its progress or a moving target, the voltages, the loadings and the inputs."""
        from mofo.plots.runs import overview  # Matplotlib is slow to import

        return overview(self)

    def save(self, path: FilePath) -> None:
        """Write the run to one versioned file. If that is interrupted, an old file stays intact."""
        from mofo.simulation import run_file

        run_file.save(self, path)

    @classmethod
    def load(cls, path: FilePath) -> "Run":
        """Read a run that `save` wrote."""
        from mofo.simulation import run_file

        return cls(**run_file.load(path))

    def __repr__(self) -> str:
        return f"<Run: {self.reason}>"

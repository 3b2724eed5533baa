"""The default method: stages take turns, and each turn goes to the lowest price for a digit."""

import itertools
import math
from dataclasses import replace

from ..._driver.run import Run
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import is_contradicted
from ..._problem.gate import DIGIT
from ..._problem.point import Point
from ..._problem.scaling import BAD_SPREAD, is_uneven, own_scales, positive, spread, uneven_scales
from ..._vectors.arrays import Array
from ..._vectors.maps import is_identity
from .accounts import Account, Turn
from .plain import PlainStage
from .stage import Setting
from .table import Origin, jumps, table
from .tangent import TangentStage

# A change of stage loses what the last one had learnt, so a rival's price must be this many times lower.
_LOYALTY = 2.0
# The lengths of jumps, in turn, relative to x.
_JUMPS = (0.3, 1.0, 3.0, 0.1)
# Idle moves that end a run without the safeguard.
_UNGUARDED_PATIENCE = 40


class Schedule:
    """`point` is where the next turn starts: the best, but for those left behind by an escape."""

    def __init__(self, run: Run, preconditioner: Preconditioner, limit: int, secant_steps: bool) -> None:
        self.run, self.gate, self.point, self._secant_steps = run, run.gate, run.start, secant_steps
        has_m = not is_identity(preconditioner.current) or preconditioner.name is not None
        self.setting = Setting(run, preconditioner, limit, run.system.equations.is_fixed_point and not has_m)
        self.gate.keep_totals(self.setting.attracts)
        self._is_inspected = False
        self._scaled_merit = math.inf  # when the scales were last set for want of progress
        self._weighed_merit = 0.0  # when they were last set at all
        self._sizes: Array | float = 1.0  # of the unknowns, when they were last found to have spread
        self._jumps = itertools.cycle(_JUMPS)
        self._accounts: list[Account] = []
        self._open_accounts()

    def solve(self) -> None:
        space, start = self.run.space, self.run.start
        sizes = (space.xp.abs(v) for v in (start.x, start.f) if self._is_bare)
        if any(is_uneven(space, size, 2 * BAD_SPREAD) for size in sizes):
            self._inspect()  # or the first steps could fling the smallest unknowns out of all reach
        self._descend()
        for row in jumps(self.setting):
            if not self.run.is_derivative_wrong:
                self._take_turn(Account(row))
                self._descend()

    def _descend(self) -> None:
        """Give each turn to the lowest bid. When there is none, change what may be in the way."""
        while True:
            account = min(self._accounts, key=self._bid, default=None)
            if account is None or self._bid(account) == math.inf:
                if not self._change_course():
                    return self.run.review(self.point, is_final=True)
            elif not (account.row.stage is TangentStage and self._inspect()):
                self._take_turn(account)

    def _bid(self, account: Account) -> float:
        return account.bid(self.gate, self.point.merit)

    def _open_accounts(self) -> None:
        """Prices start afresh, but for that of plain iteration, which no change of scales can help."""
        kept = {old.row: old for old in self._accounts if old.row.stage is PlainStage}
        self._accounts = [kept.get(row) or Account(row) for row in table(self.setting, self._secant_steps)]

    def _take_turn(self, account: Account) -> None:
        began, before, row = self.gate.spent, self.point.merit, account.row
        turn = Turn(row, self._origin(row.origin), began, self.gate.objective)
        self._play(turn, [rival for rival in self._accounts if rival is not account])
        account.settle(turn.price, began, self.gate.spent, self.point.merit if turn.is_barren else math.inf)
        if row.origin is not Origin.BEST and self.point.merit < before / 2:  # a new basin has new prices
            self._accounts = [Account(a.row) if a.row.origin is Origin.BEST else a for a in self._accounts]
        if self._needs_scales:
            self._rescale(*own_scales(self.gate, self.point, self.run.rng))
        elif self.point.merit < before and self._has_spread() and (scales := self._uneven_at(self.point)):
            self._rescale(*scales)
        elif turn.is_lost:
            self._let_plain_iteration_decide()
        elif turn.is_barren:
            self._diagnose()

    def _play(self, turn: Turn, rivals: list[Account]) -> None:
        """Step until the stage is stuck, or a rival is cheaper."""
        run, is_main = self.run, turn.row.origin is Origin.BEST
        tried = [rival for rival in rivals if rival.turns]
        loyalty = _LOYALTY if tried else 1.0
        rival_price = min((rival.price for rival in tried), default=math.inf)
        least_guess = min((rival.row.guess for rival in rivals), default=math.inf)  # no bid is lower
        run.use_model(self.setting.preconditioner.current)  # frees the memory of the turn before
        stage = turn.row.stage(self.setting, turn.best)
        while not (turn.is_stuck or turn.is_lost or self._needs_scales):
            move = stage.step(rival_price)
            if move and move.kind:
                run.move(move.point, move.kind)
            turn.add(move, self.gate.spent)
            if is_main or turn.best.merit < self.point.merit:
                self.point = turn.best
            if move is None:
                return
            # A turn from elsewhere is left alone until it is well in the lead.
            leads = is_main or (self.point is turn.best and turn.best.merit < turn.first_merit / DIGIT)
            is_dear = leads and not move.holds and turn.costs_over(loyalty * least_guess)
            if is_dear and turn.costs_over(loyalty * min(map(self._bid, rivals))):
                return

    def _origin(self, origin: Origin) -> Point:
        if origin is Origin.JUMP:
            return self._jump()
        return self.point if origin is Origin.BEST else self.gate.weigh(self.run.start)

    def _jump(self) -> Point:
        """The better end of a random line through the best point."""
        run, gate, space = self.run, self.gate, self.run.space
        length = next(self._jumps) * max(gate.length(self.point.x), math.sqrt(space.total) / DIGIT)
        way = space.random(run.rng)
        way = way + 1j * space.random(run.rng) if space.is_complex else way
        way = gate.columns.apply(way * (length / space.norm(way)))
        ends = [gate.go(self.point, self.point.x + sign * way) for sign in (1, -1)]
        end = min(ends, key=lambda end: end.merit)
        if not end.norm < run.start.norm / space.eps:
            return self.point
        run.move(end, "jump")
        return end

    # What may be in the way of every stage: noise, bad scaling, a wrong derivative, or the map's own flow

    def _inspect(self) -> bool:
        """Look once for noise and bad scaling, before the first linear solve. Returns if it rescaled."""
        run, setting = self.run, self.setting
        if self._is_inspected or run.system.has_derivative:
            return False
        self._is_inspected = True
        # A linear solve magnifies the rounding of differences, also in the totals that a map keeps.
        self.gate.calibrate(self.point, run.rng, is_precise=setting.attracts)
        if not self._is_bare:
            return False
        if scales := self._uneven_at(run.start):
            self._rescale(*scales)
            self._scaled_merit = math.inf
        return scales is not None

    def _uneven_at(self, point: Point) -> tuple[Array, Array] | None:
        return uneven_scales(self.gate, point, self.run.rng)

    def _diagnose(self) -> None:
        run = self.run
        run.review(self.point)
        if run.system.has_derivative and not self._is_inspected:
            self._is_inspected = True
            if is_contradicted(self.gate, self.point, run.rng):
                run.blame_derivative()
                self._open_accounts()

    @property
    def _is_bare(self) -> bool:
        """Whether nothing has set the scales yet: no M, no plain step and no weights."""
        return not self.setting.attracts and is_identity(self.setting.right)

    @property
    def _needs_scales(self) -> bool:
        """Whether the merit is blind to some equation, or has fallen too far for its weights to hold."""
        space, merit = self.run.space, self.point.merit
        is_outworn = merit < space.tight * self._weighed_merit
        return is_outworn or (self.run.examiner.is_hiding and merit < space.loose * self._scaled_merit)

    def _has_spread(self) -> bool:
        """Whether steps, turned back at a bound, have shrunk some unknowns by decades more than others."""
        space, box, setting = self.run.space, self.gate.box, self.setting
        if not (box and box.is_met) or setting.attracts or not is_identity(setting.preconditioner.current):
            return False
        sizes = positive(space, space.xp.abs(self.point.x))
        if space.peak(sizes / self._sizes) * space.peak(self._sizes / sizes) <= DIGIT**2:
            return False
        self._sizes = sizes
        return True

    @property
    def _may_rescale(self) -> bool:
        return self.point.merit < self._scaled_merit / DIGIT

    def _change_course(self) -> bool:
        """Weigh the equations if they are uneven, or else let a map end anywhere. Returns whether it did."""
        gate, space = self.gate, self.run.space
        self.run.review(self.point, is_final=self.run.examiner.spare is not None and gate.rescalings > 0)
        if self._may_rescale:
            rows, columns = own_scales(gate, self.point, self.run.rng)
            weighed = space.xp.abs(gate.rows.apply(space.cast(rows)))
            if self.run.examiner.is_hiding or spread(space, weighed) >= BAD_SPREAD:
                self._rescale(rows, columns)
                return True
            self._scaled_merit = self.point.merit
        return self._stop_attracting()

    def _let_plain_iteration_decide(self) -> None:
        """Escapes have led nowhere. Unless plain iteration does better, any fixed point will do."""
        before = self.point.merit
        for account in self._accounts:
            if account.row.stage is PlainStage and not account.turns:
                self._take_turn(account)
        if not self.point.merit < before / 2:
            self._stop_attracting()

    def _stop_attracting(self) -> bool:
        if not self.setting.attracts:
            return False
        self.setting = replace(self.setting, attracts=False)
        self.gate.keep_totals(False)
        self._open_accounts()
        return True

    def _rescale(self, rows: Array, columns: Array) -> None:
        """Steps that were blind to small equations may have spoilt them, so the start competes again."""
        gate = self.gate
        gate.rescale(1 / rows, columns)
        points = (self.point,) if gate.objective else (self.point, self.run.start)
        self.point = min(map(gate.weigh, points), key=lambda point: point.merit)
        self._scaled_merit = self._weighed_merit = self.point.merit
        self._open_accounts()


def as_published(run: Run, preconditioner: Preconditioner, limit: int) -> None:
    stage = TangentStage(Setting(run, preconditioner, limit, attracts=False), run.start, guarded=False)
    while move := stage.step(math.inf):
        run.move(move.point, "tangent", _UNGUARDED_PATIENCE)

"""Says in words what the table of `svrg-optax compare` shows."""

from svrg_experiments.studies.records import Record


def summary(runs: list[Record], loss: str) -> str:
    """`loss` names the runs' training loss."""
    finished = [run for run in runs if not run.diverged]
    bases = [run for run in finished if run.settings["method"] == "baseline"]
    others = [run for run in finished if run.settings["method"] != "baseline"]
    if not others or len(finished) < 2:
        return ""
    # The batch loss flatters a snapshot that has seen those batches, so it ranks nothing.
    by_accuracy = finished[0].settings["train_loss"] == "batches"
    key, style = ("val_top1", ".1%") if by_accuracy else ("train_loss", "#.3g")
    score = lambda run: -run.final(key) if by_accuracy else run.final(key)

    def best_of(duels: list[tuple[Record, Record]]) -> str:
        """Tells of the duel that went best for its first run, against the second."""
        first, second = sorted(min(duels, key=lambda x: score(x[0]) - score(x[1])), key=score)
        a, b = (f"{run.final(key):{style}}" for run in (first, second))
        if a == b:
            return f"no clear difference between {first.line} and {second.line}, both at {a}."
        return f"{first.line} leads, {a} against {b} for {second.line}."

    best, *rest = sorted(others, key=score)
    rivals = [run for run in bases if len(run.rows) == len(best.rows)] or rest[:1]
    same_steps = [(best, rival) for rival in rivals]
    same_compute = [(run, base) for run in others for base in bases if _cost_alike(run, base)]
    lines = [f"By {'validation accuracy' if by_accuracy else loss}:"]
    if same_steps:
        lines.append(f"Same number of steps: {best_of(same_steps)}")
    unknown = "not known. Add --equal-cost."
    lines.append(f"Same compute: {best_of(same_compute) if same_compute else unknown}")
    lines.append(
        "This is one seed at one learning rate. `svrg-optax study equal-cost` tunes and repeats."
    )
    return "\n".join(lines)


def _cost_alike(run: Record, base: Record) -> bool:
    """To within half an epoch of the base optimizer."""
    ours, theirs = (each.final("gradient_evaluations") for each in (run, base))
    return abs(ours - theirs) <= theirs / len(base.rows) / 2

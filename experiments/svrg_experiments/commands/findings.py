"""Says in words what the table of `svrg-optax compare` shows."""

from svrg_experiments.runs.folder import Row


def summary(finals: dict[str, Row], loss: str) -> str:
    """`finals` has the last row of each run that did not diverge, and `loss` names its loss."""
    if len(finals) < 2:
        return ""
    value = lambda label: finals[label]["train_loss"]
    epochs = min(row["epoch"] for row in finals.values())
    equals = sorted((label for label, row in finals.items() if row["epoch"] == epochs), key=value)
    sentences = []
    if len(equals) > 1:
        ratio = _ratio(value(equals[0]), value(equals[-1]))
        sentences.append(
            f"In {_count(epochs)}, {equals[0]} reached the lowest {loss}, and {equals[-1]} the "
            f"highest{ratio}."
        )
    for label in finals.keys() - equals:  # The base optimizer, with the costliest method's budget.
        place = "lower than" if value(label) < value(equals[0]) else "no lower than"
        sentences.append(
            f"Given as many gradients as the costliest method, {label.rpartition(', ')[0]} ended "
            f"{place} {equals[0]}."
        )
    accuracies = [row["val_top1"] for row in finals.values()]
    sentences.append(
        f"Validation accuracy runs from {min(accuracies):.1%} to {max(accuracies):.1%}. "
        "This is one seed at one rate: `svrg-optax study equal-cost` tunes and repeats."
    )
    return " ".join(sentences)


def _count(epochs: int) -> str:
    return "1 epoch" if epochs == 1 else f"{epochs} epochs"


def _ratio(lowest: float, highest: float) -> str:
    return f", {highest / lowest:.3g} times as high" if lowest > 0 else ""

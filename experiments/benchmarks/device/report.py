"""A record of `make check-device` as Markdown."""

from typing import Any

from benchmarks.device.contenders import JAX, PYTORCH

Record = dict[str, Any]


def _table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def failures(record: Record) -> dict[str, str]:
    found = {k: v for check in record["checks"].values() for k, v in check["failed"].items()}
    for model, results in record["costs"].items():
        found |= {f"{model}, {k}": v["error"] for k, v in results.items() if "error" in v}
    return found


def _over_its_gradients(results: Record, name: str) -> str:
    """A contender's time, over that of as many gradients in JAX and nothing else."""
    floor = results["gradients alone"].get("seconds")
    return f"{results[name]['seconds'] / (floor * (JAX | PYTORCH)[name]):.2f}" if floor else ""


def costs(record: Record) -> str:
    def cells(results: Record, name: str) -> list[str]:
        if "error" in (result := results[name]):
            return ["failed", "", "", ""]
        peak = result["peak_bytes"]
        return [
            f"{result['seconds']:#.3g}",
            _over_its_gradients(results, name),
            f"{result['compiling']:.0f}",
            f"{peak / 2**30:.2f}" if peak else "",
        ]

    header = [
        "model",
        "loop",
        "seconds an epoch",
        "over its gradients'",
        "compiling, s",
        "peak GiB",
    ]
    rows = [
        [model, name, *cells(results, name)]
        for model, results in record["costs"].items()
        for name in results
    ]
    return _table(header, rows)


def whole(record: Record) -> str:
    machine = record["machine"]
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    parts = [f"{machine['devices']} x {machine['device']}, {machine['cores']} cores. {versions}.\n"]
    if record["short"]:
        parts.append(
            "JAX found no accelerator, so this is the short form. Its times mean little.\n"
        )
    if reason := record.get("without_pytorch"):
        parts.append(f"PyTorch is left out, since {reason}.\n")
    rows = [[k, v["passed"], len(v["failed"]), v["skipped"]] for k, v in record["checks"].items()]
    parts += [_table(["check", "passed", "failed", "skipped"], rows), costs(record)]
    parts += [f"Failed: {name}\n```\n{error}\n```\n" for name, error in failures(record).items()]
    return "\n".join(parts)

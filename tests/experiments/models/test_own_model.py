"""`--model package.module:factory`."""

import json
import subprocess
import sys
import types
import typing

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

from svrg_experiments import models
from svrg_experiments.settings import MethodName
from svrg_experiments.studies import design
from svrg_experiments.studies.catalogue import STUDIES
from svrg_experiments.training import muon, programs
from tests.cases import exhaustive, extra
from tests.experiments.commands.test_failing import after
from tests.experiments.runs.test_train_command import curve

OWN = "tests.experiments.own_models"
SMALL = "--epochs 2 --train-examples 128 --val-examples 20"


@pytest.mark.parametrize("name", ["Linen", "Nnx"])
def test_masks_follow_the_key_and_statistics_the_mode(name):
    network = models.build(f"{OWN}:{name}", (4, 4, 1), 3)
    params, stats = network.init(jax.random.key(0))
    x = np.random.default_rng(0).normal(size=(8, 4, 4, 1)).astype("float32")
    train = lambda seed: network.apply(params, stats, x, train=True, key=jax.random.key(seed))
    np.testing.assert_array_equal(train(0)[0], train(0)[0])
    assert network.stochastic
    assert not np.allclose(train(0)[0], train(1)[0])
    (first, _), (last,) = network.layers
    hidden = x.reshape(8, -1) @ params[first]["kernel"]
    (moved,) = train(0)[1].values()
    np.testing.assert_allclose(moved["mean"], 0.01 * hidden.mean(0), atol=1e-6)
    expected = np.maximum(hidden / np.sqrt(1 + 1e-5), 0) @ params[last]["kernel"]
    np.testing.assert_allclose(network.apply(params, stats, x, train=False)[0], expected, atol=1e-5)


@pytest.mark.parametrize("name", ["Linen", "Nnx"])
def test_it_trains_and_is_imported_only_when_named(name, command, tmp_path, monkeypatch):
    model, out, file = f"{OWN}:{name}", tmp_path / "run", tmp_path / "a.safetensors"
    command(f"train --model {model} {SMALL} --cached --optimizer muon --out", out)
    monkeypatch.delitem(sys.modules, OWN)
    command("export", out, file)
    for line in [("eval", out), ("predict", out, "a.png"), ("predict", file, "a.png")]:
        assert f"pass --model {model}" in command(*line, fails=True)
    assert "Pass --model" in command("train --init-from", file, "--out", tmp_path / "b", fails=True)
    assert OWN not in sys.modules
    scores = json.loads(command("eval --model", model, out))
    assert scores["loss"] == pytest.approx(curve(out)[-1]["val_loss"])


EDITABLE = """
import flax.linen as nn

class Net(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, x, train):
        x = nn.Dense(8, kernel_init=nn.initializers.normal(0.1))(x.reshape(len(x), -1))
        x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(x))
        return nn.Dense(self.classes)(nn.Dropout(0.1, deterministic=not train)(x))
"""


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("nn.relu", "nn.gelu", "output"),
        extra("Dropout(0.1", "Dropout(0.2", "output in training"),
        extra("momentum=0.9", "momentum=0.8", "running statistics"),
        extra("normal(0.1)", "normal(0.2)", "initialisation"),
        ("x = nn.relu(", "x = 1.0 * nn.relu(  # The same.\n", None),
    ],
)
def test_an_edited_model_is_not_taken_for_the_stored_one(
    old, new, part, command, tmp_path, monkeypatch
):
    def compare(code, **options):
        module = types.ModuleType("mine")
        monkeypatch.setitem(sys.modules, "mine", module)
        exec(code, vars(module))
        programs._build.cache_clear()
        return command(
            f"compare --model mine:Net {SMALL} --methods baseline --out", tmp_path, **options
        )

    first, edited = compare(EDITABLE), EDITABLE.replace(old, new)
    if part:
        assert f"another model: its {part} differed" in compare(edited, fails=True)
        record = json.loads((path := tmp_path / "baseline/settings.json").read_text())
        del record["model_fingerprint"]  # As a run of an earlier release has none.
        path.write_text(json.dumps(record))
    assert compare(edited) == first


@pytest.mark.extra
def test_the_command_trains_where_nnx_cannot_be_imported(tmp_path):
    without_nnx = after("import sys; sys.modules['flax.nnx'] = None")
    subprocess.run([*without_nnx, "train", *SMALL.split(), "--out", tmp_path], check=True)
    assert len(curve(tmp_path)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [exhaustive("Linen"), "Nnx", exhaustive("plain")])
def test_every_method_lowers_its_loss(name, command, tmp_path):
    methods = typing.get_args(MethodName)
    command(f"compare --model {OWN}:{name} {SMALL} --out", tmp_path, "--methods", *methods)
    for method in methods:
        first, last = curve(tmp_path / method)
        assert last["batch_loss"] < first["batch_loss"]


@pytest.mark.parametrize("name", sorted(set(STUDIES) - {"convex"}))
def test_every_study_takes_it(name):
    cells = design.cells(STUDIES[name], {"model": f"{OWN}:plain"})
    assert {cell.settings.model for cell in cells} == {f"{OWN}:plain"}


def test_each_model_s_recipe_keeps_a_panel_that_names_what_it_trains():
    cells = design.cells(STUDIES["models"], {"model": f"{OWN}:plain"})
    expected = {f"{OWN}:plain, preset {model}-imagenet" for model in STUDIES["models"].panels}
    assert {cell.panel for cell in cells} == expected


def test_it_is_found_in_the_working_folder(command, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(f"from {OWN} import plain as make")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    command("study depth --quick --seeds 0 --model mine:make --out out")
    assert "mine:make" in (tmp_path / "out" / "table.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("nowhere:make", "cannot import nowhere:make: ModuleNotFoundError"),
        (f"{OWN}:nothing", "no attribute 'nothing'"),
        ("mine.py:make", "not by its file"),
        ("os:getcwd", "not a Linen module"),
        (f"{OWN}:three_logits", "shape (2, 3) for 2 images and 10 classes"),
        (f"{OWN}:plain --dtype bfloat16", "takes no dtype"),
    ],
)
def test_a_bad_factory_gets_one_line(model, message, command, tmp_path):
    assert message in command(f"train --model {model} --out", tmp_path / "a", fails=True)


@pytest.mark.parametrize("name", ["RandomFeatures", "SeededFeatures"])
def test_a_plain_array_is_the_same_in_every_step_and_in_evaluation(name):
    network, x = models.build(f"{OWN}:{name}", (4, 4, 1), 3), np.ones((4, 4, 4, 1), "float32")
    weights = network.init(jax.random.key(1))
    one, two = (network.apply(*weights, x, train=True, key=jax.random.key(k))[0] for k in (1, 2))
    evaluated, _ = network.apply(*weights, x, train=False)
    np.testing.assert_allclose([one[0], two[0]], evaluated[:2], rtol=1e-6)
    assert not np.allclose(one[1:], two[1:])


@pytest.mark.parametrize("name", ["UnseededFeatures", "unseeded_linen"])
def test_a_model_that_differs_from_trace_to_trace_is_refused(name):
    with pytest.raises(ValueError, match="holds other values each time"):
        models.build(f"{OWN}:{name}", (4, 4, 1), 3)


def layers_of_flax(use_bias):
    key, x = jax.random.key(0), np.ones((1, 5, 24), "float32")
    attention = nn.MultiHeadDotProductAttention(4, use_bias=use_bias)
    dense = nn.Dense(7).init(key, x)["params"]
    return {
        "attention": attention.init(key, x)["params"],
        "general": nn.DenseGeneral((2, 3)).init(key, x)["params"],
        "conv": nn.Conv(6, (3,), use_bias=use_bias).init(key, x)["params"],
        "stacked": jax.tree.map(lambda leaf: np.stack(2 * [leaf]), dense),  # As `nn.scan` has it.
        "tokens": nn.Embed(5, 24).init(key, np.arange(5))["params"],
    }


@pytest.mark.parametrize("use_bias", [True, False])
def test_muon_orthogonalises_the_matrix_that_a_kernel_stands_for(use_bias):
    params, rng = layers_of_flax(use_bias), np.random.default_rng(0)
    grads = jax.tree.map(lambda x: rng.normal(size=x.shape).astype("f4"), params)
    tx = muon.direction(0.9, 0.999, 1e-8)
    updates, grads = map(
        flatten_dict, (jax.jit(tx.update)(grads, tx.init(params), params)[0], grads)
    )
    matrices = {("attention", name): (1, 24, 24) for name in ("query", "key", "value", "out")}
    matrices |= {("general",): (1, 24, 6), ("conv",): (1, 72, 6), ("stacked",): (2, 24, 7)}
    for layer, shape in matrices.items():
        grad, update = (tree[*layer, "kernel"].reshape(shape) for tree in (grads, updates))
        left, values, right = np.linalg.svd(grad.astype(float), full_matrices=False)
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        for _ in range(5):
            values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
        expected = 0.2 * max(shape[1:]) ** 0.5 * (left * values[:, None]) @ right
        np.testing.assert_allclose(update, expected, atol=1e-4)


def test_only_the_kernels_of_flax_s_layers_are_decayed():
    norms = {"norms": {"scale": np.ones((2, 24))}}
    mask = flatten_dict(models.decay_mask(layers_of_flax(use_bias=True) | norms))
    assert mask == {path: path[-1] == "kernel" for path in mask}

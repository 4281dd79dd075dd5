"""Every image gets its own label and split from a file, or the doubt is named.

Image number i is a flat grey of 10 i, so its pixels say which it is.
"""

import json

import numpy as np
import pytest
from PIL import Image

from svrg_experiments import data
from svrg_experiments.errors import UsageError

COUNT = 24
LABELS = ["cat", "dög", "dög", "cat", "dög", "cat"] * 4
ALL, TRAIN, VAL = range(COUNT), range(18), range(18, COUNT)
EXPECTED = dict(enumerate(LABELS))


def images(root, name="{i}.png", numbers=ALL):
    for i in numbers:
        path = root / name.format(i=i, shard=i // 12, label=LABELS[i], again=i % 18)
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (4, 4), (10 * i,) * 3).save(path)


def text(header="file,label", row="{i}.png,{label}", numbers=ALL):
    fields = lambda i: {
        "i": i,
        "label": LABELS[i],
        "index": int(LABELS[i] != "cat"),
        "shard": i // 12,
        "split": "Train" if i in TRAIN else "VALID",
        "held": i in VAL,
        "again": i % 18,
        "other": (i * 5 + 1) % COUNT,
    }
    return "\n".join([*filter(None, [header]), *(row.format(**fields(i)) for i in numbers)]) + "\n"


def write(root, files):
    for name, content in files.items():
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def read(root, **given):
    """The label of each image of each split, and the notes."""
    dataset = data.load(str(root), labels=data.LabelFile(**given))

    def labels(split):
        rows = np.arange(len(split))
        names = np.array(dataset.class_names)[split.labels(rows)]
        return dict(
            zip(np.rint(split.pixels(rows)[:, 0, 0, 0] / 10).astype(int), names, strict=True)
        )

    return labels(dataset.train), labels(dataset.val), " ".join(dataset.notes)


SAVED = {
    "plain": text(),
    **{name: text().replace(",", x) for name, x in {"semicolons": ";", "tabs": "\t"}.items()},
    **{name: text().replace(",", x) for name, x in {"bars": " | ", "spaces": "  "}.items()},
    "byte-order mark and CRLF": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": text().replace("\n", "\r"),
    "UTF-16": text().replace(",", "\t").encode("utf-16"),
    "cp1252": text().encode("cp1252"),
    "decomposed": text().replace("ö", "o\u0308"),
    "blank rows": text().replace("\n", ",,\n\n,,\n"),
    "titles": "sep=,\nMy labels,\nMade in,2024\n\n" + text(),
    "no headings": text(""),
    "other headings": text("Bild,Tierart"),
    "repeated headings": text(numbers=TRAIN) + text(numbers=VAL),
    "repeated rows": text() + text(""),
    "quotes": text('"Label", "File Name"', '"{label}", "{i}.png"'),
    "other case": text("FILE,LABEL", "{i}.PNG,{label}").replace("cat", "Cat", 2),
    "no extension": text("id,label", "{i},{label}"),
    "as floats": text("id,label", "{i}.0,{label}"),
    "another extension": text(row="{i}.jpg,{label}"),
    "another machine": text(row="C:\\Users\\me\\{i}.png,{label}"),
    "pandas' index": text(",id,label", "{other},{i},{label}"),
    "a number and a name": text("file,class_id,class_name", "{i}.png,{index},{label}"),
    "more columns": text("file,width,source,label", "{i}.png,4,{shard},{label}"),
    "one-hot": text("file,cat,dög", "{i}.png,{label}")
    .replace("cat\n", "1,0\n")
    .replace("g,dög\n", "g,0,1\n"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_it_was_saved(content, tmp_path):
    images(tmp_path)
    write(tmp_path, {"labels.csv": content})
    train, val, notes = read(tmp_path)
    assert train | val == EXPECTED
    assert "left out" not in notes


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("{shard:03}/{i}.png", "{shard:03}/{i}.png,{label}"),
        ("part_{shard}/{i:04}.png", "{i},{label}"),
        ("images/{i}.png", "{i}.png,{label}"),
        ("{i}.png", "./images/{i}.png,{label}"),
        ("data/images/{i}.png", "/kaggle/data/images/{i}.png,{label}"),
        ("{label}/{i}.png", "{i}.png,{label}"),
    ],
)
def test_wherever_the_images_lie(name, row, tmp_path):
    images(tmp_path, name)
    write(tmp_path, {"labels.csv": text(row=row)})
    train, val, _ = read(tmp_path)
    assert train | val == EXPECTED


BY_NUMBER = lambda numbers: text("id,label", "{again},{label}", numbers)
AS_JSON = lambda numbers: "".join(
    json.dumps({"file_name": f"{i % 18}.png", "label": LABELS[i]}) + "\n" for i in numbers
)
SPLITS = {
    "a column": (False, {"a.csv": text("file,label,split", "{i},{label},{split}")}),
    "a flag": (False, {"a.csv": text("path,label,is_valid", "{i},{label},{held}")}),
    "two files": (False, {"train.csv": text(numbers=TRAIN), "val.tsv": text(numbers=VAL)}),
    "two files and folders": (True, {"train.csv": BY_NUMBER(TRAIN), "test.csv": BY_NUMBER(VAL)}),
    "Hugging Face": (
        True,
        {"train/metadata.csv": BY_NUMBER(TRAIN), "test/metadata.jsonl": AS_JSON(VAL)},
    ),
    "paths": (
        True,
        {
            "metadata.csv": text(row="train/{again}.png,{label}", numbers=TRAIN)
            + text("", "test/{again}.png,{label}", VAL)
        },
    ),
}


@pytest.mark.parametrize(("in_folders", "files"), SPLITS.values(), ids=SPLITS)
def test_splits(in_folders, files, tmp_path):
    images(tmp_path, "train/{again}.png" if in_folders else "{i}.png", TRAIN)
    images(tmp_path, "test/{again}.png" if in_folders else "{i}.png", VAL)
    write(tmp_path, files)
    assert read(tmp_path)[:2] == tuple({i: LABELS[i] for i in split} for split in (TRAIN, VAL))


def test_a_competition_s_test_images_get_no_labels(tmp_path):
    images(tmp_path, "train/{again}.png", TRAIN[1:])
    images(tmp_path, "test/{again}.png", VAL)
    guesses, unlabelled = (
        text("id,label", "{again},cat", VAL),
        text("id,age", "{again},{index}", VAL),
    )
    write(tmp_path, {"trainLabels.csv": BY_NUMBER(TRAIN), "test.csv": unlabelled})
    write(tmp_path, {"sample_submission.csv": guesses})
    train, val, notes = read(tmp_path)
    assert train | val == {i: LABELS[i] for i in TRAIN[1:]}
    assert "image is missing: 1, such as 0 in line 2 of trainLabels.csv" in notes
    assert "no row labels them: 6, such as test/0.png" in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text() + "3.png,dög\n", "Conflicting rows: 1, such as 3.png in line 5 .* line 26"),
        (text() + "../secret.png,cat\n", "leads out of the folder: 1, such as ../secret.png"),
        (text("file,kind,site", "{i}.png,{label},{shard}"), "kind, site could each .* --label-col"),
        (text("a,b,label", "{i},{other},{label}"), "a, b could each name .* --file-column"),
        (text("file,label,split", "{i}.png,{label},{shard}"), "Line 2 has '0' in the column split"),
        (text(row="{i}.png,{i}.5"), "label has mostly different values"),
        (text().replace("5.png,cat", "5.png,cat, tabby", 1), "Line 7 has 3 cells for 2 columns"),
        (text().replace("5.png", '"5.png', 1), "A quote is not closed in line 7"),
        (text().replace("5.png,", '5.png,"', 1), "A quote is not closed in line 7"),
        (text(row="x{i}.png,{label}"), "No image has a label.* missing: 24"),
    ],
    ids=lambda value: value[:12],
)
@pytest.mark.parametrize("name", ["{i}.png", "{shard:03}/{i}.png"], ids=["flat", "shards"])
def test_a_doubt_is_named(name, content, message, tmp_path):
    images(tmp_path / "data", name)
    images(tmp_path, "secret.png", [0])
    write(tmp_path / "data", {"metadata.csv": content})
    with pytest.raises(UsageError, match=message):
        read(tmp_path / "data")


@pytest.mark.parametrize("content", ["", "file,label\n", text("file,size", "{i}.png,4")])
def test_a_label_file_with_no_labels_is_named(content, tmp_path):
    images(tmp_path, "images/{i}.png")
    write(tmp_path, {"labels.csv": content})
    with pytest.raises(UsageError, match=r"no rows with .* a label in: .*labels.csv"):
        read(tmp_path)


def test_a_name_that_fits_two_images(tmp_path):
    images(tmp_path, "{shard}/{again}.png")
    write(tmp_path, {"labels.csv": text(numbers=TRAIN)})
    with pytest.raises(UsageError, match=r"fit several images: 6, .* 0/0.png, 1/0.png"):
        read(tmp_path)


def test_flags_settle_a_doubt(tmp_path):
    images(tmp_path / "data")
    write(tmp_path, {"elsewhere.dat": text("a,b,c,d,e", "{other},{i},{shard},{label},{split}")})
    given = {"label_file": str(tmp_path / "elsewhere.dat"), "file_column": "B", "label_column": "4"}
    assert read(tmp_path / "data", **given)[1] == {i: LABELS[i] for i in VAL}
    train, val, notes = read(tmp_path / "data", **given, split_column="none")
    assert (train | val, "is held out" in notes) == (EXPECTED, True)
    with pytest.raises(UsageError, match="--label-column x is not one of the columns a, b, c"):
        read(tmp_path / "data", **given | {"label_column": "x"})


def test_class_folders_that_disagree_with_the_file(tmp_path):
    images(tmp_path, "{label}/{i}.png")
    write(tmp_path, {"labels.csv": text().replace("\n0.png,cat", "\n0.png,dög")})
    with pytest.raises(UsageError, match=r"1 differ .* dög for cat/0.png.* --label-file none"):
        read(tmp_path)
    for given, first in [({"label_file": "none"}, "cat"), ({"label_column": "label"}, "dög")]:
        train, val, _ = read(tmp_path, **given)
        assert train | val == EXPECTED | {0: first}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("{label}/{i}.png", text(row="{i}.png,{index}")),
        ("{label}/{i}.png", text("file,caption", "{i}.png,Photo {i}")),
        ("{label}/{i}.png", text("file,site,year", "{i}.png,{shard},{split}x")),
        ("{shard}/{i}.png", "ClassId,Name\n0,stop\n1,yield\n"),
    ],
    ids=["agrees", "captions", "other facts", "names of classes"],
)
def test_a_file_that_adds_nothing_leaves_class_folders_as_they_were(name, content, tmp_path):
    images(tmp_path, name)
    before = data.load(str(tmp_path)).fingerprint
    write(tmp_path, {"metadata.csv": content})
    assert data.load(str(tmp_path)).fingerprint == before


def test_a_run_that_was_begun_keeps_its_reading(command, tmp_path):
    images(tmp_path / "data", "{shard:03}/{i}.png")
    line = f"train --model logistic --batch-size 8 --rate-schedule constant --data {tmp_path}/data"
    line += " --method svrg --out"
    command(line, tmp_path / "old", "--epochs", 1)
    record = json.loads((tmp_path / "old/settings.json").read_text())
    for name in (*data.LabelFile._fields, "mean", "deviation"):
        del record["settings"][name]
    write(tmp_path, {"old/settings.json": json.dumps(record), "data/labels.csv": text()})
    for name, classes in [("old", ["000", "001"]), ("new", ["cat", "dög"])]:
        command(line, tmp_path / name, "--epochs", 2)
        assert json.loads((tmp_path / name / "settings.json").read_text())["class_names"] == classes
        assert json.loads(command("eval", tmp_path / name))["epoch"] == 2


@pytest.mark.parametrize("extension", ["jpg", "png", "webp"])
@pytest.mark.parametrize(
    "block", [b"not a TIFF header", b"II*\0", b"MM\0*\xff\xff\xff\xff", b"II*\0\x08\0\0\0\xff\xff"]
)
@pytest.mark.filterwarnings("ignore:::PIL")
def test_a_malformed_exif_block_leaves_the_image_as_it_is_stored(block, extension, tmp_path):
    for i in range(4):
        (tmp_path / LABELS[i]).mkdir(exist_ok=True)
        path = tmp_path / LABELS[i] / f"{i}.{extension}"
        image = Image.fromarray(np.tri(6, 8, dtype=np.uint8) * 255).convert("RGB")
        image.save(path, dpi=(72, 72), exif=b"Exif\0\0" + block)
    with Image.open(path) as stored:
        np.testing.assert_array_equal(data.load(str(tmp_path)).train.pixels([0])[0], stored)

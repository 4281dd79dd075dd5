"""Every image gets its own label and split from a file, or the doubt is named.

Image number i is a flat grey of 10 i, so its pixels say which it is.
"""

import csv
import itertools
import json
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from PIL import Image

from svrg_experiments import data
from svrg_experiments.errors import UsageError
from tests.experiments.data.samples import noise, write_image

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
    splits = {name: given.pop(name, None) for name in ("train_split", "val_split")}
    dataset = data.load(str(root), labels=data.LabelFile(**given), **splits)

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
    "a long cell": text("file,label,note", "{i}.png,{label},x{i}").replace("x3", 200_000 * "y"),
    "decomposed": text().replace("ö", "o\u0308"),
    "blank rows": text().replace("\n", ",,\n\n,,\n"),
    "titles": "sep=,\nMy labels,\nMade in,2024\n\n" + text(),
    "no headings": text(""),
    "other headings": text("Bild,Tierart"),
    "repeated headings": text(numbers=TRAIN) + text(numbers=VAL),
    "repeated rows": text() + text(""),
    "quotes": text('"Label", "File Name"', '"{label}", "{i}.png"'),
    "other case": text("FILE,LABEL", "{i}.PNG,{label}"),
    "a line break in quotes": text("file,note,label", '{i}.png,"{i}, and\n{other}.png,x",{label}'),
    "comments": "# By me\n#" + text(),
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
        (text() + "3.png,dög\n", "several labels: cat for 3.png in line 5 .* line 26"),
        (text() + "../secret.png,cat\n", "leads out of --data.* ../secret.png"),
        (text("file,kind,site", "{i}.png,{label},{shard}"), "kind, site could each .* --label-col"),
        (text("a,b,label", "{i},{other},{label}"), "a, b could each name .* --file-column"),
        (
            text("file,label,split", "{i}.png,{label},{shard}"),
            "split '0' is not .* line 2 .* --train-split",
        ),
        (text(row="{i}.png,{i}.5"), "mostly different fractions"),
        (text().replace("5.png,cat", "5.png,cat, tabby", 1), "Line 7 has 3 cells for 2 columns"),
        (text().replace("5.png", '"5.png', 1), "A quote is out of place in line 7"),
        (text().replace("5.png,", '5.png,"', 1), "A quote is out of place in line 7"),
        (
            text().replace("5.png,", '5.png,"', 1).replace("7.png,dög", '7.png,dög"', 1),
            "stray quote",
        ),
        (text().replace("cat", "Cat", 2), "Cat and cat may be one class .* --label-column label"),
        (text().replace("cat", "cat dög", 2), "cat dög may be several labels"),
        (text().replace("cat", '"cat,dög"', 2), "cat,dög may be several labels"),
        (text().replace("cat", "cat|pet", 2), r"cat\|pet may be several labels"),
        (text(row="{i}.png,['{label}']"), r"\['cat'\] may be several labels"),
        (
            SAVED["one-hot"].replace("1,0", "1,1", 1),
            "0.png in line 2 of metadata.csv has 1 for cat, 1 for dög",
        ),
        (SAVED["one-hot"].replace("1,0", "0,0", 1), "0.png in line 2 of metadata.csv has none"),
        (SAVED["one-hot"].replace("1,0", "2,0", 1), "line 2 of metadata.csv has 2 for cat"),
        (text().replace("cat", "ｃａｔ.", 1), "may be one class or two"),
        (text().replace("cat", "кот").replace("dög", "пёс").encode("cp1251"), "Save it as UTF-8"),
        (text().replace("cat", "松").replace("dög", "竹").encode("cp932"), "Save it as UTF-8"),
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


@pytest.mark.parametrize(
    "content",
    [
        "",
        "file,label\n",
        text("file,size", "{i}.png,4"),
        text("file,label,site", "{i}.png,,{shard}"),
    ],
)
def test_a_label_file_with_no_labels_is_named(content, tmp_path):
    images(tmp_path, "images/{i}.png")
    write(tmp_path, {"labels.csv": content})
    with pytest.raises(UsageError, match=r"no rows with .* a label in: .*labels.csv"):
        read(tmp_path)


def test_a_name_that_fits_two_images(tmp_path):
    images(tmp_path, "{shard}/{again}.png")
    write(tmp_path, {"labels.csv": text(numbers=TRAIN)})
    with pytest.raises(UsageError, match=r"A name fits 0/0.png, 1/0.png"):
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
    with pytest.raises(UsageError, match=r"1 differ .* dög for .*cat/0.png.* --label-file none"):
        read(tmp_path)
    for given, first in [({"label_file": "none"}, "cat"), ({"label_column": "label"}, "dög")]:
        train, val, _ = read(tmp_path, **given)
        assert train | val == EXPECTED | {0: first}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("{label}/{i}.png", text(row="{i}.png,{index}")),
        ("{label}/{i}.png", text("file,caption", "{i}.png,Photo {i}")),
        ("{shard}/{i}.png", "ClassId,Name\n0,stop\n1,yield\n"),
    ],
    ids=["agrees", "captions", "names of classes"],
)
def test_a_file_that_adds_nothing_leaves_class_folders_as_they_were(name, content, tmp_path):
    images(tmp_path, name)
    before = data.load(str(tmp_path)).fingerprint
    write(tmp_path, {"metadata.csv": content})
    assert data.load(str(tmp_path)).fingerprint == before


@pytest.mark.parametrize(
    "labels",
    [
        ("10", "100", "1,000", "10,000"),
        ("1", "01", "1.0", "1.10", "1.1"),
        ("#ff0000", "#00ff00", "plain"),
        ("NA", "null", "None", "EU"),
        ("a", "A"),
        ("猫", "狗"),
        ("tench, Tinca tinca", "red fox", "fox", "grey fox"),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_a_label_stays_as_it_was_written(labels, kind, tmp_path):
    images(tmp_path, "{shard:03}/{i}.png")
    rows = [{"label": labels[i % len(labels)], "file_name": f"{i // 12:03}/{i}.png"} for i in ALL]
    path = tmp_path / f"metadata.{kind}"
    if kind == "parquet":
        pyarrow.parquet.write_table(pa.Table.from_pylist(rows), path)
    elif kind == "jsonl":
        path.write_text("\n".join(map(json.dumps, rows)))
    else:
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    train, val, _ = read(tmp_path)
    assert train | val == {i: row["label"] for i, row in enumerate(rows)}


@pytest.mark.parametrize(
    ("encoding", "name", "line"),
    [
        ("windows-1252", "maçã", 3),
        ("macintosh", "café", 3),
        ("cp1250", "kůň", 3),
        ("cp932", "竹", 3),
        ("utf-16-le", "dog", 1),
    ],
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_an_encoding_with_no_mark_must_be_named(encoding, name, line, newline, tmp_path):
    images(tmp_path)
    write(
        tmp_path,
        {"labels.csv": text().replace("dög", name).replace("\n", newline).encode(encoding)},
    )
    with pytest.raises(
        UsageError, match=f"Line {line} of .* not UTF-8 text: '[1f].*--label-encoding"
    ):
        read(tmp_path)
    train, val, _ = read(tmp_path, label_encoding=encoding)
    assert train | val == {i: label.replace("dög", name) for i, label in EXPECTED.items()}


def test_a_byte_order_mark_wins_and_an_unknown_encoding_is_named(tmp_path):
    images(tmp_path)
    write(tmp_path, {"labels.csv": text().encode("utf-8-sig")})
    train, val, _ = read(tmp_path, label_encoding="windows-1252")
    assert train | val == EXPECTED
    for name in ("ansi!", "hex"):
        with pytest.raises(UsageError, match=f"--label-encoding {name} is unknown"):
            read(tmp_path, label_encoding=name)


@pytest.mark.parametrize("encoding", [None, "windows-1252"])
def test_parquet_s_bytes_are_text_where_they_are_labels(encoding, tmp_path):
    images(tmp_path)
    labels = [label.encode(encoding or "utf-8") for label in LABELS]
    names, pixels = [f"{i}.png".encode() for i in ALL], [bytes([255, 0x81, i]) for i in ALL]
    table = pa.table({"file": names, "label": labels, "thumbnail": pixels})
    pyarrow.parquet.write_table(table, tmp_path / "labels.parquet")
    if encoding:
        with pytest.raises(UsageError, match=r"label of 1\.png .* is not text.*--label-encoding"):
            read(tmp_path)
    train, val, _ = read(tmp_path, label_encoding=encoding)
    assert train | val == EXPECTED


def test_doubtful_labels_can_be_taken_as_written(tmp_path):
    images(tmp_path)
    write(tmp_path, {"labels.csv": text().replace("dög", "CAT")})
    train, val, notes = read(tmp_path, label_column="label")
    assert train | val == {i: label.replace("dög", "CAT") for i, label in EXPECTED.items()}
    assert "as they are written" in notes


def test_one_hot_columns_beside_another_candidate(tmp_path):
    images(tmp_path)
    rows = [f"{i}.png,site{i % 3},{x == 'cat':d},{x != 'cat':d}" for i, x in EXPECTED.items()]
    write(tmp_path, {"labels.csv": "\n".join(["file,place,cat,dög", *rows])})
    with pytest.raises(UsageError, match=r"FIRST\.\.LAST"):
        read(tmp_path)
    train, val, _ = read(tmp_path, label_column="cat..dög")
    assert train | val == EXPECTED


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"metadata.jsonl": '{"file_name": "000/0.png", "label": ["cat", "dog"]}'}, "several"),
        ({"metadata.jsonl": 10**5 * "["}, "Line 1 is not a JSON object"),
        ({"metadata.parquet": "not one"}, "Cannot read the label file"),
        ({"labels.xlsx": "?"}, r"labels.xlsx\. To go by the folders"),
        (
            {"train.csv": text("file,size", "{i}.png,4", TRAIN), "val.csv": text(numbers=VAL)},
            "no tr",
        ),
        (
            {"trainval.csv": text(), "val.csv": text(numbers=VAL)},
            "trainval holds the images of val",
        ),
        ({"train.csv": text(), "val.csv": text(numbers=VAL)}, "6 images are in both train and val"),
        (
            {"train.csv": text(numbers=TRAIN), "validation.csv": text(numbers=VAL[:3])}
            | {"eval.csv": text(numbers=VAL[3:])},
            "eval, validation are alike. Pass --val-split",
        ),
    ],
)
def test_neither_shards_nor_another_split_stand_in(files, message, tmp_path):
    images(tmp_path, "{shard:03}/{i}.png")
    write(tmp_path, files)
    with pytest.raises(UsageError, match=message):
        read(tmp_path)


def test_a_row_of_totals_is_no_label(tmp_path):
    images(tmp_path)
    write(tmp_path, {"labels.csv": SAVED["one-hot"] + "Total,12,12\n"})
    train, val, notes = read(tmp_path)
    assert (train | val, "missing: 1, such as Total" in notes) == (EXPECTED, True)


def test_folds_as_splits(tmp_path):
    images(tmp_path)
    rows = [f"{i}.png,{label},{i // 6}" for i, label in EXPECTED.items()]
    write(tmp_path, {"labels.csv": "\n".join(["file,label,fold", *rows])})
    train, val, _ = read(tmp_path, split_column="fold", train_split="0+1+2", val_split="3")
    assert (train, val) == tuple({i: LABELS[i] for i in split} for split in (TRAIN, VAL))


def test_a_small_split_in_which_every_label_differs(tmp_path):
    images(tmp_path)
    rows = [f"{i}.png,kind{i % 12}" for i in ALL]
    write(tmp_path, {"train.csv": "\n".join(["file,label", *rows[:12]])})
    write(tmp_path, {"test.csv": "\n".join(["File,Label", *rows[12:]])})
    assert read(tmp_path)[1] == {i: f"kind{i % 12}" for i in ALL[12:]}


def test_matching_names_that_repeat_takes_linear_work(tmp_path):
    def calls(clips):
        root, count = tmp_path / str(clips), itertools.count()
        write_image(root / "0.png", Image.fromarray(noise(4, 4, 3)))
        rows = [
            (f"clip{clip}/frame{n}.png", LABELS[clip % 2]) for clip in range(clips) for n in "01"
        ]
        for name, _ in rows:
            (root / "images" / name).parent.mkdir(parents=True, exist_ok=True)
            (root / "images" / name).hardlink_to(root / "0.png")
        write(root, {"labels.csv": "\n".join(["file,label", *map(",".join, rows)])})
        sys.setprofile(lambda *_: next(count))
        try:
            assert sum(data.describe(str(root))[:2]) == 2 * clips
        finally:
            sys.setprofile(None)
        return next(count)

    assert calls(800) < 4.5 * calls(200)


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

"""Where examples come from: folders of images, .npz files, TFDS and the bundled digits."""

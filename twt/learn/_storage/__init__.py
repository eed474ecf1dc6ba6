"""The files of every form: one container, which holds weights or a checkpoint."""

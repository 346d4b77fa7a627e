# shellcheck shell=bash
# For a cluster, set these to queue.pl or slurm.pl, with their options.
export train_cmd=${train_cmd:-run.pl}
export decode_cmd=${decode_cmd:-run.pl}

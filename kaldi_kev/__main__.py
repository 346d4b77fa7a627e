from kaldi_kev.cli.main import run

run()

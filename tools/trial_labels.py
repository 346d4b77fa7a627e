"""Compare designs of the passes that label speech without transcripts: each pass's errors, and its CPU.

A design lists its passes as STRIDE/SCALE/BEAM/MAX-ACTIVE, with commas between. A round of adaptation comes before each
pass but the first. Designs that begin alike share that work. All passes keep only the best path, and have one model.
"""

import time

from recognition import Trial, arguments

from kaldi_kev.adapt.searches import strided
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.audio.aligner.decoder import SearchOptions
from kaldi_kev.core.stats import Speech

NARROW, FIRST, LATER, LAST = "1/.06/9.4/500", "3/.04/7.2/3000", "2/.04/7.2/3000", "1/.04/7.2/3000"
DESIGNS = [[NARROW, NARROW, LAST], [FIRST, LATER, LAST], [FIRST, LATER, LATER, LAST]]

parser = arguments(__doc__)
parser.add_argument("--designs", nargs="+", type=lambda text: text.split(","), default=DESIGNS)
parser.add_argument("--sentences", type=int, default=8, help="of each speaker")
given = parser.parse_args()
trial = Trial(given)
system = trial.system(Task.DECODE, max(map(len, given.designs)))
system.prepare()
decoder = trial.graph.decoder
beginnings = sorted({tuple(design[: end + 1]) for design in given.designs for end in range(len(design))})
errors, seconds, words, frames = dict.fromkeys(beginnings, 0), dict.fromkeys(beginnings, 0.0), 0, 0

for name in trial.speakers:
    features = trial.features(trial.scored[name][: given.sentences])
    labels: dict[tuple[str, ...], list[Speech]] = {}
    words += sum(len(trial.data.text[key]) for key in features)
    frames += sum(map(len, features.values()))
    for passes in beginnings:
        start, speaker = time.process_time(), AdaptingSpeaker(system, name, max(len(passes) - 2, 0))
        if len(passes) > 1:
            speaker = speaker.learn([speaker.accumulate(labels[passes[:-1]])])
        stride, scale, beam, most = passes[-1].split("/")
        search = SearchOptions(acoustic_scale=float(scale), beam=float(beam), max_active=int(most))
        scorer, labels[passes] = speaker.labelling_scorer(), []
        for key, matrix in features.items():
            found = decoder.decode(strided(scorer, int(stride))(matrix), search)
            errors[passes] += trial.mistakes(key, found.words)
            if len(found.alignment):
                labels[passes].append(trial.speech(matrix, found.alignment))
        seconds[passes] += time.process_time() - start

print(f"{words} words. Each pass's errors in percent, and its milliseconds a frame, with the round before it:")
for passes in beginnings:
    print(f"{100 * errors[passes] / words:6.1f}{1000 * seconds[passes] / frames:6.2f}  {','.join(passes)}")

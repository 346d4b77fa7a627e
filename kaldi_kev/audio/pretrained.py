"""A model as a user has it, a Kaldi folder or an MFA model, with its features and its pronunciations."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.files.models import set_up_files
from kaldi_kev.adapt.labelling import UNJUDGED
from kaldi_kev.adapt.settings import Settings
from kaldi_kev.adapt.space import open_space
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.audio.aligner.decoder import DecodingGraph
from kaldi_kev.audio.aligner.graphs import GraphCompiler
from kaldi_kev.audio.aligner.lexicon import Arc, Dictionary, LangLexicon, Lexicon, Pauses, Phones
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.aligner.spotting import Spotter
from kaldi_kev.audio.aligner.transcribed import Transcribed, align_utterance
from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.audio.corpus.long import Stretch, at_pauses, stretches
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.mfa import MfaModel, dictionary_named_by, is_mfa_model
from kaldi_kev.audio.options import CorpusOptions
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.experiment import (
    MODELS,
    SET_UP,
    SPACES,
    TREE_FILES,
    ExperimentFolder,
    report_unused_files,
    require,
    require_tree,
)
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.streams import present

logger = logging.getLogger(__name__)

NO_SPACE = "none"


class PretrainedModel:
    """The model at `path`, with the lexicon and the MFCC options that `options` name, or else its own.

    It makes sounds and transcripts ready for the aligner. What is wrong with the lexicon goes into `account`.
    With a `graph` folder it can decode too, and that folder's pronunciations serve if there are no others.
    """

    def __init__(self, path: Path, options: CorpusOptions, account: Account, graph: str = "") -> None:
        self.path = path
        self.options = options
        self._account = account
        lang = options.lang
        dictionary = options.lexicon
        if lang and dictionary:
            raise UsageError("--lang and --lexicon both give the pronunciations; leave one out")
        if not present(path):
            raise KevError(f"{path}: no such model; give an experiment folder, or the zip of an MFA model")
        self.is_bundle = (path / "acoustic").is_dir()
        inner = path / "acoustic" if self.is_bundle else path
        self.mfa = mfa = MfaModel(inner) if self.is_bundle or is_mfa_model(path) else None
        if options.dialect and (lang or dictionary or not self.is_bundle):
            raise UsageError("--dialect chooses among the dictionaries in an MFA model's folder; leave it out here")
        if self.is_bundle and mfa and not (lang or dictionary):
            dictionary = mfa.dictionary(options.dialect)
        self._dictionary = dictionary_named_by(dictionary)
        if not mfa:
            require(path / "final.mdl")
            require_tree(path)
            report_unused_files(path)
        self.folder = mfa or ExperimentFolder(path)
        own = (place for place in (path / "lang", path) if not dictionary and present(place / "L.fst"))
        self.lang = Path(lang) if lang else next(own, Path(graph) if graph and not dictionary else None)
        self.decoding_graph = DecodingGraph(Path(graph), self.folder) if graph else None
        # A model's features are its recipe's, two folders up.
        usual = (path / "mfcc.conf", path / "conf/mfcc.conf", path.resolve().parent.parent / "conf/mfcc.conf")
        self._config = options.mfcc_config or ("" if mfa else next(map(str, filter(present, usual)), ""))
        front_end = mfa.front_end() if mfa else FrontEnd(MfccOptions(use_energy=False))
        if self._config:
            front_end = FrontEnd(MfccOptions.read(self._config), front_end.pitch)
        self.front_end = front_end.with_options(allow_downsample=True, allow_upsample=True)
        self._computes_features = False

    def hold(self) -> None:
        """Read the files that aligning and saving will need, so that the working folder no longer matters."""
        self.folder.hold(set_up_files(self.folder, self.lang, *TREE_FILES))
        self.path = self.path.absolute()

    def sources(self) -> list[Path]:
        """List the files that the model, its spaces and its pronunciations may have been read from."""
        inner = self.folder.path
        names = (*MODELS, *SET_UP, *TREE_FILES, *SPACES, "lda.mat", "meta.json", "meta.yaml")
        lang = self.lang or inner
        words = [lang / "L.fst", lang / "words.txt", lang / "oov.int", *sorted(lang.glob("phones/*"))]
        if self.decoding_graph:
            words += [self.decoding_graph.path / name for name in ("HCLG.fst", "words.txt")]
        return [inner, *(inner / name for name in names), *words, Path(self._dictionary)]

    @property
    def raw_dim(self) -> int:
        """The dimension of a data folder's features: that of our front end, unless the model needs another."""
        misfit = self.folder.pipeline.misfit
        wanted = self.folder.si_model.gmm.dim
        return next((dim for dim in (self.front_end.dim, *range(1, wanted + 1)) if not misfit(dim, wanted)), 0)

    def check_front_end(self) -> None:
        """Check that the front end fits the model, and say which it is. Call it before features are computed."""
        if self._computes_features:
            return
        dim = self.front_end.dim
        wanted = self.folder.si_model.gmm.dim
        pipeline = self.folder.pipeline
        if not self.mfa and pipeline.misfit(dim, wanted) and not pipeline.misfit(dim + 3, wanted):
            raise KevError(
                f"{self.path}: it takes features of dimension {dim + 3}, so probably MFCCs and pitch; "
                "give a data folder with the features of steps/make_mfcc_pitch.sh, or the right --mfcc-config"
            )
        self.folder.check_dimension(dim, self._config or ("the meta file" if self.mfa else "without --mfcc-config"))
        if self._config:
            logger.info("Computing the MFCCs of %s", self._config)
        elif not self.mfa:
            logger.warning("No --mfcc-config: assuming 16 kHz and --use-energy=false, as most recipes have them")
        self._computes_features = True

    @property
    def knows_front_end(self) -> bool:
        """Whether `front_end` was given, found or used, and so is worth saving with a speaker's model."""
        return bool(self._computes_features or self._config or self.mfa)

    def _named_phones(self) -> Phones:
        """Find the model's phones without a lang folder, knowing silence by its name."""
        names = self.folder.phones
        table = self.folder.path / "phones.txt"
        if names is None:
            raise KevError(f"{self.path}: it has no phones.txt to name its phones; copy that there, or give --lang")
        self.folder.check_phones(names, table)
        return Phones.guess(names, table, *(self.mfa.silence_names if self.mfa else ()))

    @cached_property
    def lexicon(self) -> Lexicon:
        if not (self.lang or self._dictionary):
            raise UsageError(f"{self.path}: a model has no pronunciations; give --lexicon=FILE or --lang=DIR")
        if self.lang is None:
            lines = read_text(Path(self._dictionary), self._account).split("\n")
            pauses = self.mfa.pauses() if self.mfa else Pauses()
            return Dictionary(lines, self._dictionary, self._named_phones(), pauses, self._account)
        require(self.lang / "words.txt", self.lang / "phones.txt")
        lang = Lang(self.lang)
        lang.check_phones(self.folder)
        return LangLexicon(lang, self.folder.final_model)

    @cached_property
    def text_reader(self) -> TextReader:
        return TextReader(self.lexicon.words, self.options.notes)

    @cached_property
    def compiler(self) -> GraphCompiler:
        return GraphCompiler(self.folder.tree, self.folder.si_model.transitions)

    @cached_property
    def _spotter(self) -> Spotter:
        return Spotter(self.folder.si_model.gmm, self.compiler, self.lexicon)

    def cut(self, sound: Sound, transcript: Transcript | None) -> list[Stretch]:
        """Cut a long recording into utterances, and the stretches where its sound and its words part ways."""
        if transcript is None:
            return at_pauses(sound)
        words = transcript.words
        cmvn = sound.cmvn()  # Its own mean gives the same utterances in any company.
        found, is_quiet = self._spotter.spot(
            lambda rows: self.folder.pipeline.apply(sound.static[rows], cmvn), sound.is_real, words
        )
        return stretches(found, is_quiet, len(words))

    def adaptable(
        self, space: str, settings: Settings, silence: Sequence[int] | None = None, method: str = ""
    ) -> AdaptableSystem:
        """Make the model ready for adaptation. `space` is a file, NO_SPACE, or empty for the model's own."""
        given = open_space(space) if space not in ("", NO_SPACE) else None
        if given:
            self.folder.si_model.require(given.model, given.name, "give a space for that model")
        config = MethodConfig.of(self.folder, method, given, space != NO_SPACE)
        if silence is None:
            silence = (self.lexicon.phones if self.lang or self._dictionary else self._named_phones()).silences
        return AdaptableSystem.of(self.folder, silence, config, settings)

    def transcribed(self, sound: Sound, transcript: Transcript, cmvn: Array) -> Transcribed:
        """Make an utterance ready to be aligned, within any times that the user marked. `cmvn` is its speaker's."""

        def frames_of(arc: Arc) -> list[float]:
            times = np.array(transcript.span_of(arc)) - sound.start - sound.lead
            return np.round(times / sound.shift).tolist()

        chain = transcript.chain
        phones = chain or self.lexicon.graph(transcript.words)
        return Transcribed(
            sound.static,
            self.folder.pipeline.apply(sound.static, cmvn),
            self.compiler.compile(phones, frames_of if chain or transcript.word_spans else None),
            is_given=bool(chain),
            is_real=sound.is_real,
            unmodelled=() if chain else self.lexicon.unmodelled(transcript.words),
        )

    def aligned(self, speaker: AdaptingSpeaker, sound: Sound, transcript: Transcript, cmvn: Array) -> TimedPhones:
        """Time an utterance's phones with the speaker's model, and neither judge it nor learn from it."""
        utterance = self.transcribed(sound, transcript, cmvn)
        path = align_utterance(speaker, utterance, self.lexicon.phones.pause, UNJUDGED).path
        return TimedPhones.of(path, self.folder.si_model.transitions, sound)

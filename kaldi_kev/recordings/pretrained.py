"""A model as a user has it, a Kaldi folder or an MFA model, with its features, its phones and its output forms."""

from __future__ import annotations

import dataclasses
import logging
from functools import cached_property
from pathlib import Path

from kaldi_kev.adapt.files.speaker_folder import set_up_files, speaker_files
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.aligner.dictionary import Dictionary, Pauses
from kaldi_kev.aligner.lexicon import LangLexicon, Lexicon, Phones
from kaldi_kev.aligner.mfcc import FrontEnd, MfccOptions
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import fields_of, flag
from kaldi_kev.corpus.formats.plaintext import read_text
from kaldi_kev.kaldi.folders.experiment import (
    MODELS,
    SET_UP,
    SPACES,
    TREE_FILES,
    ExperimentFolder,
    read_phones,
    report_unused_files,
    require,
    require_tree,
)
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.recordings.mfa import model as mfa
from kaldi_kev.recordings.mfa.bundle import MfaBundle, dictionary_named_by
from kaldi_kev.recordings.mfa.folder import MfaFolder

logger = logging.getLogger(__name__)


class PretrainedModel:
    """The model at `path`. `lang`, `dictionary` and `config` are the paths that the user gave, or empty."""

    def __init__(self, path: Path, lang: str = "", dictionary: str = "", config: str = "", dialect: str = "") -> None:
        if lang and dictionary:
            raise UsageError("--lang and --lexicon both give the pronunciations; leave one out")
        if not path.exists():
            raise KevError(f"{path}: no such model; give an experiment folder, or the zip of an MFA model")
        self.bundle = MfaBundle(path) if MfaBundle.is_one(path) else None
        inner = self.bundle.acoustic if self.bundle else path
        self._mfa = packaged = mfa.MfaModel(inner) if self.bundle or mfa.is_model(path) else None
        if dialect and (lang or dictionary or not self.bundle):
            raise UsageError("--dialect chooses among the dictionaries in an MFA model's folder; leave it out here")
        if self.bundle and packaged and not (lang or dictionary):
            dictionary = self.bundle.dictionary(dialect, packaged)
        self.path, self._dictionary = path, dictionary_named_by(dictionary)
        if not packaged:
            require(path / "final.mdl")
            require_tree(path)
            report_unused_files(path)
        self.folder = MfaFolder(packaged) if packaged else ExperimentFolder(path)
        own = (Lang(place) for place in (path / "lang", path) if not dictionary and (place / "L.fst").is_file())
        self._lang = Lang(lang) if lang else next(own, None)
        # A model's features are its recipe's, two folders up.
        usual = (path / "mfcc.conf", path / "conf/mfcc.conf", path.resolve().parent.parent / "conf/mfcc.conf")
        self._config = config or ("" if packaged else next(map(str, filter(Path.is_file, usual)), ""))
        self.is_config_given, self.prefers_stored_features = bool(config), not (config or packaged)
        front_end = packaged.front_end() if packaged else FrontEnd(MfccOptions(use_energy=False))
        options = MfccOptions.read(self._config) if self._config else front_end.options
        options = dataclasses.replace(options, allow_downsample=True, allow_upsample=True)
        self.front_end, self._computes_features = FrontEnd(options, front_end.pitch), False

    def hold(self) -> None:
        """Read the files that aligning and saving will need, so that the working folder no longer matters."""
        self.folder.hold(set_up_files(self.folder, self._lang.path if self._lang else None, *TREE_FILES))
        self.path = self.path.absolute()
        self.bundle = self.bundle and MfaBundle(self.path)

    @property
    def is_mfa(self) -> bool:
        return self._mfa is not None

    def sources(self) -> list[Path]:
        """The files that the model, its spaces and its pronunciations may have been read from."""
        inner = self.bundle.acoustic if self.bundle else self.path
        names = (*MODELS, *SET_UP, *TREE_FILES, *SPACES, "lda.mat", "meta.json", "meta.yaml")
        lang = self._lang.path if self._lang else inner
        words = [lang / "L.fst", lang / "words.txt", lang / "oov.int", *sorted(lang.glob("phones/*"))]
        return [inner, *(inner / name for name in names), *words, Path(self._dictionary)]

    @property
    def raw_dim(self) -> int:
        """The dimension of a data folder's features: that of our front end, unless the model needs another."""
        misfit, wanted = self.folder.pipeline.misfit, self.folder.si_model.gmm.dim
        return next((dim for dim in (self.front_end.dim, *range(1, wanted + 1)) if not misfit(dim, wanted)), 0)

    def check_front_end(self) -> None:
        """Call it before features are computed."""
        if self._computes_features:
            return
        dim, wanted, pipeline = self.front_end.dim, self.folder.si_model.gmm.dim, self.folder.pipeline
        if not self._mfa and pipeline.misfit(dim, wanted) and not pipeline.misfit(dim + 3, wanted):
            raise KevError(
                f"{self.path}: it takes features of dimension {dim + 3}, so probably MFCCs and pitch; "
                "give a data folder with the features of steps/make_mfcc_pitch.sh, or the right --mfcc-config"
            )
        self.folder.check_dimension(dim, self._config or ("the meta file" if self._mfa else "without --mfcc-config"))
        if self._config:
            logger.info("Computing the MFCCs of %s", self._config)
        elif not self._mfa:
            logger.warning("No --mfcc-config: assuming 16 kHz and --use-energy=false, as most recipes have them")
        self._computes_features = True

    @property
    def has_pronunciations(self) -> bool:
        return bool(self._lang or self._dictionary)

    def require_pronunciations(self) -> None:
        if not self.has_pronunciations:
            raise UsageError(f"{self.path}: a model has no pronunciations; give --lexicon=FILE or --lang=DIR")

    @cached_property
    def named_phones(self) -> Phones:
        """The model's phones, with silence known by its name. A lang folder's lexicon knows better."""
        if (names := self.folder.phones) is None:
            raise KevError(f"{self.path}: it has no phones.txt to name its phones; copy that there, or give --lang")
        self.folder.check_phones(names, table := self.folder.path / "phones.txt")
        return Phones.guess(names, table, *(self._mfa.silence_names if self._mfa else ()))

    def lexicon(self, account: Account) -> Lexicon:
        self.require_pronunciations()
        if (lang := self._lang) is None:
            lines = read_text(Path(self._dictionary), account).split("\n")
            pauses = self._mfa.pauses() if self._mfa else Pauses()
            return Dictionary(lines, self._dictionary, self.named_phones, pauses, account)
        require(lang.path / "words.txt", lang.path / "phones.txt")
        lang.check_phones(self.folder)
        return LangLexicon(lang, self.folder.final_model, read_phones(lang.path / "phones.txt"))

    def _mfcc_config(self) -> bytes:
        usual = {name: field.default for name, field in fields_of(MfccOptions).items()}
        changed = {name: value for name, value in vars(self.front_end.options).items() if value != usual[name]}
        return "".join(f"{flag(name)}={str(value).lower()}\n" for name, value in changed.items()).encode()

    def folder_files(self, model: SpeakerModel, raw_dim: int) -> dict[str, bytes]:
        """A speaker's experiment folder, by file name. That of an MFA model is also an unpacked MFA model."""
        files = speaker_files(self.folder, self._lang.path if self._lang else None, model, raw_dim)
        if self._computes_features or self._config or self._mfa:
            files["mfcc.conf"] = self._mfcc_config()
        if self._mfa and not self.bundle and (self.zip_holds_transform or model.transform is None):
            files |= {name: self._mfa.files[name] for name in ("meta.json", "meta.yaml") if name in self._mfa.files}
            if self.zip_holds_transform:
                files["lda.mat"] = files["final.mat"]
        return files

    @property
    def zip_holds_transform(self) -> bool:
        """MFA splices too few frames to make deltas of them, so only a model with an LDA can carry a transform."""
        return self.folder.pipeline.matrix is not None

    def size_on_disk(self, as_kaldi: bool, as_mfa: bool) -> int:
        """About how many bytes one speaker's model takes, in either form or both."""
        gmm, size = self.folder.si_model.gmm, 0
        model = 8 * gmm.num_gaussians * (gmm.dim + 1) + 120 * gmm.num_pdfs
        if as_kaldi:
            size += model + sum(map(len, self.folder.files([*SET_UP, *TREE_FILES]).values()))
        if as_mfa and self._mfa:
            size += model * len(self._mfa.model_names) + sum(map(len, self._mfa.files.values()))
            size += self.bundle.size_of_copies if self.bundle else 0
        return size

    def mfa_files(self, model: SpeakerModel) -> dict[str, bytes]:
        """The MFA model's files, with `model` in the place of both of its own, so that MFA's two passes both use it."""
        assert self._mfa
        files = speaker_files(self.folder, None, model, self.front_end.dim)
        changed = dict.fromkeys(self._mfa.model_names, files["final.mdl"])
        if model.transform is not None:
            changed["lda.mat"] = files["final.mat"]
        return self._mfa.files | changed

    def zipped(self, name: str, model: SpeakerModel) -> bytes:
        if self._mfa is None:
            raise UsageError(
                f"{name}.zip: only an MFA model can be saved as a zip, and {self.path} is none; give a folder"
            )
        return mfa.zipped(name, self.mfa_files(model))
